// A Bayesian ordinal transformation model, written by stanbdctm
//   party ~ age + education
// P(Y <= y | x) = F(h(y | x)), where F is standard normal and
// h(y | x) = a(y)' gamma - eta(x).
data {
  int<lower=1> N;  // rows
  int<lower=1> D;  // thresholds. The basis a(y) is the unit vector (15), so gamma holds them.
  int<lower=1, upper=D> anchor;  // the middle threshold, which is the intercept
  vector<lower=0>[D - 1] spacing;  // the gaps that make all categories equally likely
  array[N] int<lower=1, upper=D + 1> y;  // party, with its categories numbered from 1
  matrix[N, 7] X;  // age + education, as in columns.csv
  row_vector[7] X_mean;  // the centre of each column
  vector<lower=0>[7] X_scale;  // its sd, or half its range if it has two values
}
transformed data {
  matrix[N, 7] X_centred = X - rep_matrix(X_mean, N);
}
parameters {
  vector[D - 1] log_gap;
  real intercept;  // the middle threshold, at average covariates
  vector<multiplier=inv(X_scale)>[7] beta;  // per unit of each column of X
}
transformed parameters {
  // The monotone reparameterization (13): gamma sums exponentiated increments, the gaps
  vector[D - 1] gap = spacing .* exp(log_gap);
  vector[D] gamma = cumulative_sum(append_row(intercept - sum(head(gap, anchor - 1)), gap));
}
model {
  intercept ~ student_t(7, 0, 2.5);  // h at the middle outcome and average covariates
  log_gap ~ normal(0, 1.5);  // each log gap between thresholds, less that of equal categories
  beta[1] ~ student_t(7, 0, 2.5 / X_scale[1]);  // age
  beta[2] ~ student_t(7, 0, 2.5 / X_scale[2]);  // education[T.Some high school]
  beta[3] ~ student_t(7, 0, 2.5 / X_scale[3]);  // education[T.High school graduate]
  beta[4] ~ student_t(7, 0, 2.5 / X_scale[4]);  // education[T.Some college]
  beta[5] ~ student_t(7, 0, 2.5 / X_scale[5]);  // education[T.College degree]
  beta[6] ~ student_t(7, 0, 2.5 / X_scale[6]);  // education[T.Master's degree]
  beta[7] ~ student_t(7, 0, 2.5 / X_scale[7]);  // education[T.PhD]
  // The likelihood
  vector[N] eta = X_centred * beta;
  y ~ ordered_probit(eta, gamma);  // F(h(y | x)) - F(h(y - 1 | x)), as in (17)
}
generated quantities {
  // h where linear terms and offsets are zero, and other terms are average
  vector[D] threshold = gamma + X_mean * beta;
}
