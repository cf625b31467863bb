// A Bayesian discrete conditional transformation model, written by stanbdctm
//   party ~ cs(s(income_bracket)) + (1 | education) + te(age, tv_news)
// P(Y <= y | x) = F(h(y | x)), where F is logistic and
// h(y | x) = baseline(y | x) - eta(x).
functions {
  // log F(z)
  vector log_below(vector z) {
    vector[rows(z)] distance = abs(z);
    return 0.5 * (z - distance) + log(inv_logit(distance));  // log_inv_logit(z), but faster
  }
  // log(F(z + half) - F(z - half))
  vector log_between(vector z, vector half) {
    vector[rows(z)] distance = abs(z);
    // F(b) - F(a) is (1 - exp(a - b)) F(b) F(-a), and this form of it cannot overflow
    vector[rows(z)] near = distance - half;
    vector[rows(z)] far = distance + half;
    vector[rows(z)] near_size = abs(near);
    return log(-expm1(-2 * half) .* inv_logit(far) .* inv_logit(near_size))
           - 0.5 * (near + near_size);
  }
  // log(1 - F(z))
  vector log_above(vector z) {
    vector[rows(z)] distance = abs(z);
    return log(inv_logit(distance)) - 0.5 * (z + distance);  // log1m_inv_logit(z), but faster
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
  vector guided_sd(array[] vector hint, real scale, matrix share, real guide) {
    real w = 0.03 + 0.94 * inv_logit(guide);
    return inv_sqrt(hint[1] + 2 * (1 - w + (2 * w - 1) * diagonal(share)) / square(scale));
  }
  vector guided_mean(array[] vector hint, real scale, matrix share, real guide) {
    return hint[2] .* square(guided_sd(hint, scale, share, guide));
  }
  // Two penalties, mixed as omega K1 + (1 - omega) K2, with omega summed out over its grid.
  // The guide is normal around logit(omega) and leaves the posterior of the rest unchanged.
  real two_penalties_lpdf(vector coef, real scale, real guide, matrix share,
                          vector omega, vector log_det) {
    real first = dot_product(coef, share * coef) / square(scale);
    real second = dot_self(coef) / square(scale) - first;
    return log_sum_exp(log_det / 2 - omega * first - (1 - omega) * second
                       - 2 * square(guide - logit(omega))) - rows(coef) * log(scale);
  }
}
data {
  int<lower=0, upper=1> prior_only;
  vector<lower=0, upper=1>[11] omega;  // the grid of the discrete prior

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
  matrix[C, D] spread;  // the gaps in half of the cell's width

  // s(income_bracket): a centred P-spline, evaluated once at each distinct value
  int<lower=1> s_incomebracket_F;  // unpenalized columns
  int<lower=1> s_incomebracket_K;  // penalized columns
  array[2] vector[s_incomebracket_K] s_incomebracket_coef_hint;
  int<lower=0> s_incomebracket_M;
  matrix[s_incomebracket_M, s_incomebracket_F + s_incomebracket_K] s_incomebracket_basis;
  array[N] int<lower=1, upper=s_incomebracket_M> s_incomebracket_at;

  // (1 | education): normal group effects
  int<lower=1> group_education_K;  // groups
  array[2] vector[group_education_K] group_education_coef_hint;
  array[N] int<lower=1, upper=group_education_K> group_education_at;

  // te(age, tv_news): a centred P-spline, evaluated once at each distinct value
  int<lower=1> te_age_tvnews_F;  // unpenalized columns
  int<lower=1> te_age_tvnews_K;  // penalized columns
  array[2] vector[te_age_tvnews_K] te_age_tvnews_coef_hint;
  matrix[te_age_tvnews_K, te_age_tvnews_K] te_age_tvnews_share;  // the first penalty's share
  vector[11] te_age_tvnews_log_det;  // the log determinant at each omega
  int<lower=0> te_age_tvnews_M;
  matrix[te_age_tvnews_M, te_age_tvnews_F + te_age_tvnews_K] te_age_tvnews_basis;
  array[N] int<lower=1, upper=te_age_tvnews_M> te_age_tvnews_at;

  // cs(s(income_bracket)): a smooth, positive multiplier of each gap
  int<lower=1> css_incomebracket_B;  // B-splines, not centred
  int<lower=1> css_incomebracket_K;  // penalized coefficients
  matrix[css_incomebracket_B * D, css_incomebracket_K] css_incomebracket_transform;
  array[2] vector[css_incomebracket_K] css_incomebracket_coef_hint;
  matrix[C, css_incomebracket_B] css_incomebracket_basis;
}
parameters {
  real intercept;  // the anchor threshold, at average covariates
  vector[D] log_gap;
  vector[s_incomebracket_F] s_incomebracket_free;
  real<lower=0> s_incomebracket_sd;
  vector<offset=likely_mean(s_incomebracket_coef_hint, s_incomebracket_sd),
         multiplier=likely_sd(s_incomebracket_coef_hint, s_incomebracket_sd)>[s_incomebracket_K]
             s_incomebracket_coef;
  vector[te_age_tvnews_F] te_age_tvnews_free;
  real<lower=0> te_age_tvnews_sd;
  real te_age_tvnews_guide;
  vector<offset=guided_mean(te_age_tvnews_coef_hint, te_age_tvnews_sd, te_age_tvnews_share,
      te_age_tvnews_guide),
         multiplier=guided_sd(te_age_tvnews_coef_hint, te_age_tvnews_sd, te_age_tvnews_share,
             te_age_tvnews_guide)>[te_age_tvnews_K] te_age_tvnews_coef;
  real<lower=0> css_incomebracket_sd;
  vector<offset=likely_mean(css_incomebracket_coef_hint, css_incomebracket_sd),
         multiplier=likely_sd(css_incomebracket_coef_hint,
             css_incomebracket_sd)>[css_incomebracket_K] css_incomebracket_coef;
  real<lower=0> group_education_sd;
  vector<offset=likely_mean(group_education_coef_hint, group_education_sd),
         multiplier=likely_sd(group_education_coef_hint, group_education_sd)>[group_education_K]
             group_education_coef;
}
model {
  intercept ~ student_t(7, 0, 2.5);
  log_gap ~ normal(0, 1.5);
  s_incomebracket_free ~ student_t(7, 0, 2.5);
  s_incomebracket_sd ~ student_t(7, 0, 1);
  s_incomebracket_coef ~ normal(0, s_incomebracket_sd);
  group_education_sd ~ student_t(7, 0, 2);
  group_education_coef ~ normal(0, group_education_sd);
  te_age_tvnews_free ~ student_t(7, 0, 2.5);
  te_age_tvnews_sd ~ student_t(7, 0, 1);
  te_age_tvnews_coef ~ two_penalties(te_age_tvnews_sd, te_age_tvnews_guide, te_age_tvnews_share,
      omega, te_age_tvnews_log_det);
  css_incomebracket_sd ~ normal(0, 0.3);
  css_incomebracket_coef ~ normal(0, css_incomebracket_sd);

  if (!prior_only) {
    vector[D] gap = spacing .* exp(log_gap);
    matrix[css_incomebracket_B, D] css_incomebracket_multiplier
        = exp(to_matrix(css_incomebracket_transform * css_incomebracket_coef,
            css_incomebracket_B, D));
    matrix[C, D] gaps = rep_matrix(gap', C) .* (css_incomebracket_basis
        * css_incomebracket_multiplier);
    vector[C] centre = intercept + rows_dot_product(rise, gaps);
    vector[C] cell_half = rows_dot_product(spread, gaps);
    vector[N] eta = (s_incomebracket_basis * append_row(s_incomebracket_free,
        s_incomebracket_coef))[s_incomebracket_at]
        + group_education_coef[group_education_at]
        + (te_age_tvnews_basis * append_row(te_age_tvnews_free,
            te_age_tvnews_coef))[te_age_tvnews_at];
    vector[N] z = centre[cell] - eta;  // h at the middle of each row's cell, or its one end
    vector[N] half = cell_half[cell];
    vector[N1] z_below = z[:N1];
    target += dot_product(weight[:N1], log_below(z_below));
    vector[N2 - N1] z_between = z[N1 + 1:N2];
    vector[N2 - N1] half_between = half[N1 + 1:N2];
    target += dot_product(weight[N1 + 1:N2], log_between(z_between, half_between));
    vector[N - N2] z_above = z[N2 + 1:];
    target += dot_product(weight[N2 + 1:], log_above(z_above));
  }
}
