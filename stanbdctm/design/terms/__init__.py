"""The kinds of term. Each is one class here and one template in `stan_templates/terms`."""
