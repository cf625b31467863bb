// A Bayesian discrete conditional transformation model, written by stanbdctm
//   party ~ age + education
// P(Y <= y | x) = F(h(y | x)), where F is standard normal and
// h(y | x) = baseline(y) - eta(x).
functions {
  // log Phi(z). Below -30, where erfc would underflow, the asymptotic series takes over.
  vector log_Phi(vector z) {
    vector[rows(z)] margin = z + 30;
    vector[rows(z)] beyond = 0.5 * (abs(margin) - margin);
    return log(erfc((z + beyond) / -sqrt2()) ./ (2 + beyond / 15))
           - beyond .* (30 + beyond / 2) + (1.0 / 900 - inv(square(30 + beyond)));
  }
  // log F(z)
  vector log_below(vector z) {
    return log_Phi(z);
  }
  // log(F(z + half) - F(z - half))
  vector log_between(vector z, vector half, array[] int at) {
    // Reflected into the lower tail, where the difference keeps its digits
    vector[rows(z)] distance = abs(z);
    vector[rows(z)] upper_end = half[at] - distance;
    vector[rows(z)] lower_end = (-half)[at] - distance;
    vector[rows(z)] near = log_Phi(upper_end);
    return near + log(-expm1(log_Phi(lower_end) - near));
  }
  // log(1 - F(z))
  vector log_above(vector z) {
    vector[rows(z)] reflected = -z;
    return log_Phi(reflected);
  }
}
data {
  int<lower=0, upper=1> prior_only;

  // Baseline: a threshold above each category but the last
  int<lower=1> D;  // gaps between the thresholds
  vector<lower=0>[D] spacing;  // the gaps that make all categories equally likely

  // Distinct rows. Each one's outcome is a cell: an interval on the scale of h.
  int<lower=1> N;
  int<lower=0, upper=N> N1;  // rows up to N1 are open below,
  int<lower=N1, upper=N> N2;  // and rows after N2 are open above
  vector[N] weight;  // how often the row occurs
  int<lower=1> C;
  array[N] int<lower=1, upper=C> cell;
  matrix[C, D] rise;  // the gaps from the intercept to the cell's middle, or its one end
  int<lower=1, upper=C> W;  // the first W cells are closed
  matrix[W, D] spread;  // the gaps in half of the cell's width

  // education + age: centred and scaled
  int<lower=1> linear_K;
  matrix[N, linear_K] linear_X;
}
parameters {
  real intercept;  // the anchor threshold, at average covariates
  vector[D] log_gap;
  vector[linear_K] linear_coef;
}
model {
  intercept ~ student_t(7, 0, 2.5);
  log_gap ~ normal(0, 1.5);
  linear_coef ~ student_t(7, 0, 2.5);

  if (!prior_only) {
    vector[D] gap = spacing .* exp(log_gap);
    vector[C] centre = intercept + rise * gap;
    vector[W] half = spread * gap;
    vector[N] eta = linear_X * linear_coef;
    vector[N] z = centre[cell] - eta;  // h at the middle of each row's cell, or its one end
    vector[N1] z_below = z[:N1];
    target += dot_product(weight[:N1], log_below(z_below));
    vector[N2 - N1] z_between = z[N1 + 1:N2];
    target += dot_product(weight[N1 + 1:N2], log_between(z_between, half, cell[N1 + 1:N2]));
    vector[N - N2] z_above = z[N2 + 1:];
    target += dot_product(weight[N2 + 1:], log_above(z_above));
  }
}
