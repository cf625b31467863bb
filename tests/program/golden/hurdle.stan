// A Bayesian discrete conditional transformation model, written by stanbdctm
//   visits ~ health + s(chronic_diseases)
//   hurdle: ~ deductible
// P(Y <= y | x) = F(h(y | x)), where F is minimum extreme value and
// h(y | x) = baseline(y | x) - eta(x).
functions {
  // log(1 + exp(z)), from parts that differentiate faster than log1p_exp
  vector softplus(vector z) {
    vector[rows(z)] distance = abs(z);
    return 0.5 * (z + distance) + log1p(exp(-distance));
  }
  // Keeps a gap positive. It is the identity, to 0.2%, above one half.
  vector smooth_floor(vector ratio) {
    vector[rows(ratio)] steep = 10 * ratio;
    return 0.1 * softplus(steep);
  }
  // log F(z)
  vector log_below(vector z) {
    return log(-expm1(-exp(z)));
  }
  // log(F(z + half) - F(z - half))
  vector log_between(vector z, vector half) {
    vector[rows(z)] hazard = exp(z - half);
    return log(-expm1(-hazard .* expm1(2 * half))) - hazard;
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
  matrix[C, D] spread;  // the gaps in half of the cell's width
  int<lower=0, upper=N> N0;  // rows up to N0 may depend on h(0 | x)
  vector[N0] zero_rise;  // as rise and spread, for the hurdle's gap
  vector[N0] zero_spread;

  // health: centred and scaled
  int<lower=1> linear_K;
  matrix[N, linear_K] linear_X;

  // s(chronic_diseases): a centred P-spline, evaluated once at each distinct value
  int<lower=1> s_chronicdiseases_F;  // unpenalized columns
  int<lower=1> s_chronicdiseases_K;  // penalized columns
  array[2] vector[s_chronicdiseases_K] s_chronicdiseases_coef_hint;
  int<lower=0> s_chronicdiseases_M;
  matrix[s_chronicdiseases_M, s_chronicdiseases_F + s_chronicdiseases_K]
      s_chronicdiseases_basis;
  array[N] int<lower=1, upper=s_chronicdiseases_M> s_chronicdiseases_at;

  // hurdle: deductible: centred and scaled
  int<lower=1> hurdle_linear_K;
  matrix[N0, hurdle_linear_K] hurdle_linear_X;
}
parameters {
  real intercept;  // h at the anchor count and average covariates
  real log_rise;  // the log of the baseline's rise, were it straight
  real<lower=0> baseline_sd;
  vector<offset=likely_mean(baseline_coef_hint, baseline_sd),
         multiplier=likely_sd(baseline_coef_hint, baseline_sd)>[baseline_K] baseline_coef;
  real<lower=0> hurdle_gap;  // h(1 | x) - h(0 | x) at average covariates
  vector[linear_K] linear_coef;
  vector[s_chronicdiseases_F] s_chronicdiseases_free;
  real<lower=0> s_chronicdiseases_sd;
  vector<offset=likely_mean(s_chronicdiseases_coef_hint, s_chronicdiseases_sd),
         multiplier=likely_sd(s_chronicdiseases_coef_hint,
             s_chronicdiseases_sd)>[s_chronicdiseases_K] s_chronicdiseases_coef;
  vector[hurdle_linear_K] hurdle_linear_coef;
}
model {
  intercept ~ student_t(7, 0, 2.5);
  log_rise ~ normal(2, 1);
  baseline_sd ~ normal(0, 0.5);
  baseline_coef ~ normal(0, baseline_sd);
  hurdle_gap ~ lognormal(0, 1.5);
  linear_coef ~ student_t(7, 0, 2.5);
  s_chronicdiseases_free ~ student_t(7, 0, 2.5);
  s_chronicdiseases_sd ~ student_t(7, 0, 1);
  s_chronicdiseases_coef ~ normal(0, s_chronicdiseases_sd);
  hurdle_linear_coef ~ student_t(7, 0, 2.5);

  if (!prior_only) {
    vector[D] gap = spacing .* exp(log_rise + walk * baseline_coef);
    vector[C] centre = intercept + rise * gap;
    vector[C] cell_half = spread * gap;
    vector[N] eta = linear_X * linear_coef
        + (s_chronicdiseases_basis * append_row(s_chronicdiseases_free,
            s_chronicdiseases_coef))[s_chronicdiseases_at];
    vector[N] z = centre[cell] - eta;  // h at the middle of each row's cell, or its one end
    vector[N] half = cell_half[cell];
    // The hurdle: h(0 | x) lies below h(1 | x) by a gap of its own
    vector[N0] hurdle_eta = hurdle_linear_X * hurdle_linear_coef;
    vector[N0] zero_ratio = 1 + hurdle_eta / hurdle_gap;
    vector[N0] zero_gap = hurdle_gap * smooth_floor(zero_ratio);
    z[:N0] += zero_rise .* zero_gap;
    half[:N0] += zero_spread .* zero_gap;
    vector[N1] z_below = z[:N1];
    target += dot_product(weight[:N1], log_below(z_below));
    vector[N2 - N1] z_between = z[N1 + 1:N2];
    vector[N2 - N1] half_between = half[N1 + 1:N2];
    target += dot_product(weight[N1 + 1:N2], log_between(z_between, half_between));
  }
}
