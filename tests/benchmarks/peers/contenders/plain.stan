// The paper's linear count model as it is printed. It is the yardstick, so it stays untuned.
data {
  int<lower=1> n_rows;
  int<lower=1> n_covariates;
  int<lower=3> n_basis;
  array[n_rows] int<lower=0> count;
  matrix[n_rows, n_covariates] covariates;
  matrix[n_rows, n_basis] basis;        // a(y)
  matrix[n_rows, n_basis] basis_below;  // a(y - 1), unused where y is 0
}
parameters {
  vector[n_basis] baseline;
  vector[n_covariates] coefficients;
  real<lower=0> smoothing_variance;
}
model {
  vector[n_basis] monotone = cumulative_sum(append_row(baseline[1], exp(baseline[2:n_basis])));
  smoothing_variance ~ inv_gamma(1, 0.001);
  for (d in 3:n_basis) {
    baseline[d] ~ normal(baseline[d - 1], sqrt(smoothing_variance));
  }
  for (i in 1:n_rows) {
    real shift = covariates[i] * coefficients;
    real at_most = inv_logit(basis[i] * monotone - shift);
    if (count[i] == 0) {
      target += log(at_most);
    } else {
      target += log(at_most - inv_logit(basis_below[i] * monotone - shift));
    }
  }
}
