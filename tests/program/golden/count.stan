// A Bayesian discrete conditional transformation model, written by stanbdctm
//   visits ~ deductible + health
// P(Y <= y | x) = F(h(y | x)), where F is logistic and
// h(y | x) = baseline(y) - eta(x).
functions {
  // log F(z)
  vector log_below(vector z) {
    vector[rows(z)] distance = abs(z);
    return 0.5 * (z - distance) + log(inv_logit(distance));  // log_inv_logit(z), but faster
  }
  // log(F(z + half) - F(z - half))
  vector log_between(vector z, vector half, array[] int at) {
    vector[rows(z)] distance = abs(z);
    // The probability is sinh(half) / (cosh(half) + cosh(z)): one exp and one log a row
    vector[rows(z)] t = exp(-distance);
    return log(2 * sinh(half))[at] - distance - log(1 + t .* (t + (2 * cosh(half))[at]));
  }
  // A shrunk vector is sampled relative to its likely mean and sd, given its prior scale and
  // a hint: the precision and the precision-weighted mean that the data supply. Hints change
  // only the sampler's speed. Zeros give the non-centred parameterization.
  vector likely_mean(array[] vector hint, real scale) {
    return hint[2] ./ (hint[1] + inv_square(scale));
  }
  vector likely_sd(array[] vector hint, real scale) {
    return inv_sqrt(hint[1] + inv_square(scale));
  }
}
data {
  int<lower=0, upper=1> prior_only;

  // Baseline: a monotone cubic P-spline in log(y + 1)
  int<lower=1> D;  // gaps between its coefficients
  vector<lower=0>[D] spacing;  // the gaps of a straight line
  int<lower=1> baseline_K;
  matrix[D, baseline_K] walk;  // a random walk of the log gaps, whitened
  array[2] vector[baseline_K] baseline_coef_hint;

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

  // health + deductible: centred and scaled
  int<lower=1> linear_K;
  matrix[N, linear_K] linear_X;
}
parameters {
  real intercept;  // h at the anchor count and average covariates
  real log_rise;  // the log of the baseline's rise, were it straight
  real<lower=0> baseline_sd;
  vector<offset=likely_mean(baseline_coef_hint, baseline_sd),
         multiplier=likely_sd(baseline_coef_hint, baseline_sd)>[baseline_K] baseline_coef;
  vector[linear_K] linear_coef;
}
model {
  intercept ~ student_t(7, 0, 2.5);
  log_rise ~ normal(2, 1);
  baseline_sd ~ normal(0, 0.5);
  baseline_coef ~ normal(0, baseline_sd);
  linear_coef ~ student_t(7, 0, 2.5);

  if (!prior_only) {
    vector[D] gap = spacing .* exp(log_rise + walk * baseline_coef);
    vector[C] centre = intercept + rise * gap;
    vector[W] half = spread * gap;
    vector[N] eta = linear_X * linear_coef;
    vector[N] z = centre[cell] - eta;  // h at the middle of each row's cell, or its one end
    vector[N1] z_below = z[:N1];
    target += dot_product(weight[:N1], log_below(z_below));
    vector[N2 - N1] z_between = z[N1 + 1:N2];
    target += dot_product(weight[N1 + 1:N2], log_between(z_between, half, cell[N1 + 1:N2]));
  }
}
