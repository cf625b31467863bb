"""How well a fit describes data: residuals, scores, LOO and cross-validation."""
