// A Bayesian ordinal transformation model, written by stanbdctm
//   party ~ cs(s(income_bracket)) + (1 | education) + te(age, tv_news)
// P(Y <= y | x) = F(h(y | x)), where F is logistic and
// h(y | x) = a(y)' gamma(x) - eta(x).
// This program is written for speed. For one to read, with the same posterior, see
// model.program("plain") in Python, or stanbdctm --style plain.
functions {
  vector log_F(vector z) {
    vector[rows(z)] distance = abs(z);
    return 0.5 * (z - distance) + log(inv_logit(distance));  // log_inv_logit(z), but faster
  }
  // log(F(z) - F(z - step))
  vector log_F_difference(vector z, vector step) {
    vector[rows(step)] half = 0.5 * step;
    vector[rows(z)] distance = abs(z - half);
    // F(b) - F(a) is (1 - exp(a - b)) F(b) F(-a), and this form of it cannot overflow
    vector[rows(z)] near = distance - half;
    vector[rows(z)] far = distance + half;
    vector[rows(z)] near_size = abs(near);
    return log(-expm1(-step) .* inv_logit(far) .* inv_logit(near_size)) - 0.5
        * (near + near_size);
  }
  vector log_one_minus_F(vector z) {
    vector[rows(z)] distance = abs(z);
    return log(inv_logit(distance)) - 0.5 * (z + distance);  // log1m_inv_logit(z), but faster
  }

  // Two penalties, mixed as omega K1 + (1 - omega) K2: the log density at each omega of the grid.
  // The guide is normal around logit(omega), and leaves the posterior of the rest unchanged.
  vector at_each_omega(vector coef, real scale, real guide, matrix share,
                       vector omega, vector log_det) {
    real first = dot_product(coef, share * coef) / square(scale);
    real second = dot_self(coef) / square(scale) - first;
    return log_det / 2 - omega * first - (1 - omega) * second - 2 * square(guide - logit(omega))
           - rows(coef) * log(scale);
  }

  // For speed alone. A vector with a learned prior sd is sampled relative to its likely mean and
  // sd. They follow from that prior and a hint: the precision, and the precision-weighted mean,
  // that the data supply. No hint changes the posterior; zeros give the non-centred form.
  vector likely_mean(array[] vector hint, real scale) {
    return hint[2] ./ (hint[1] + inv_square(scale));
  }
  vector likely_sd(array[] vector hint, real scale) {
    return inv_sqrt(hint[1] + inv_square(scale));
  }
  vector two_penalty_sd(array[] vector hint, real scale, matrix share, real guide) {
    real w = 0.03 + 0.94 * inv_logit(guide);
    return inv_sqrt(hint[1] + 2 * (1 - w + (2 * w - 1) * diagonal(share)) / square(scale));
  }
  vector two_penalty_mean(array[] vector hint, real scale, matrix share, real guide) {
    return hint[2] .* square(two_penalty_sd(hint, scale, share, guide));
  }
}
data {
  // The response. Identical rows stand once, sorted by y.
  int<lower=1> N;
  array[N] int<lower=1> y;  // categories are numbered from 1 to D + 1
  vector[N] weight;  // how often the row occurs
  // The rows come in kinds, 0 to 3. These are the last rows of the first three.
  // Kind 0 needs no h, 1 only h(y), 2 also h(y - 1), and 3 only h(y - 1).
  int<lower=0> N0;
  int<lower=N0> N1;
  int<lower=N1, upper=N> N2;
  int<lower=1> M;  // Rows with the same response and the same cs() covariates share a pattern,
  array[N] int<lower=1, upper=M> pattern;  // and the baseline is evaluated once for each.
  int<lower=0, upper=1> prior_only;

  // The baseline a(y)' gamma: a(y) is an indicator, so gamma holds the thresholds
  int<lower=1> D;
  int<lower=1, upper=D> anchor;  // the middle threshold, which is the intercept
  vector<lower=0>[D - 1] spacing;  // the gaps that make all categories equally likely

  // s(income_bracket): a centred basis, whitened against its penalty, once for each distinct
  //   value
  int<lower=1> s_incomebracket_F;  // unpenalized columns
  int<lower=1> s_incomebracket_K;  // penalized columns
  int<lower=0> s_incomebracket_M;
  matrix[s_incomebracket_M, s_incomebracket_F + s_incomebracket_K] s_incomebracket_basis;
  array[N] int<lower=1, upper=s_incomebracket_M> s_incomebracket_at;

  // (1 | education): normal group effects
  int<lower=1> group_education_K;  // groups
  array[N] int<lower=1, upper=group_education_K> group_education_at;

  // te(age, tv_news): a centred basis, whitened against its penalty, once for each distinct
  //   value
  int<lower=1> te_age_tvnews_F;  // unpenalized columns
  int<lower=1> te_age_tvnews_K;  // penalized columns
  // K1 / (K1 + K2), where K1 + K2 = 2 I
  matrix[te_age_tvnews_K, te_age_tvnews_K] te_age_tvnews_share;
  vector[11] te_age_tvnews_log_det;  // the log determinant at each omega
  int<lower=0> te_age_tvnews_M;
  matrix[te_age_tvnews_M, te_age_tvnews_F + te_age_tvnews_K] te_age_tvnews_basis;
  array[N] int<lower=1, upper=te_age_tvnews_M> te_age_tvnews_at;

  // cs(s(income_bracket)): a smooth, positive multiplier of each gap
  int<lower=1> css_incomebracket_B;  // B-splines, not centred
  int<lower=1> css_incomebracket_K;  // penalized coefficients
  matrix[css_incomebracket_B * (D - 1), css_incomebracket_K] css_incomebracket_transform;
  matrix[M, css_incomebracket_B] css_incomebracket_basis;

  vector<lower=0, upper=1>[11] omega;  // the grid of its discrete prior

  // For speed alone
  array[2] vector[s_incomebracket_K] s_incomebracket_coef_hint;
  array[2] vector[te_age_tvnews_K] te_age_tvnews_coef_hint;
  array[2] vector[css_incomebracket_K] css_incomebracket_coef_hint;
  array[2] vector[group_education_K] group_education_coef_hint;
}
transformed data {
  {
    vector[N] kind;
    for (n in 1:N) kind[n] = y[n] > D ? (y[n] > 1 ? 3 : 0) : y[n] > 1 ? 2 : 1;
    vector[N] stated = append_row(append_row(rep_vector(0, N0), rep_vector(1, N1 - N0)),
        append_row(rep_vector(2, N2 - N1), rep_vector(3, N - N2)));
    if (dot_self(kind - stated) > 0) reject("The rows are not sorted by kind.");
  }

  // a(y)' Sigma, less that of the anchor: the gaps between the intercept and each threshold
  matrix[D, D - 1] summed_basis;
  for (j in 1:D) for (d in 1:D - 1) summed_basis[j, d] = (d < j) - (d < anchor);
  array[N] int at;  // the place in gamma of the outcome at which a row needs h
  array[M] int upper_at;  // the same for each pattern, and the place of its lower end
  array[M] int lower_at;
  for (n in 1:N) {
    int to = n > N2 ? y[n] - 1 : y[n];
    at[n] = to;
    upper_at[pattern[n]] = at[n];
    int from = n > N1 ? y[n] - 1 : to;
    lower_at[pattern[n]] = from;
  }
  matrix[M, D - 1] upper_basis = summed_basis[upper_at];
  matrix[M, D - 1] step_basis = fmax(upper_basis - summed_basis[lower_at], 0);
}
parameters {
  vector[D - 1] log_gap;
  real intercept;  // the middle threshold, at average covariates
  vector[s_incomebracket_F] s_incomebracket_free;
  real<lower=0> s_incomebracket_sd;
  vector<offset=likely_mean(s_incomebracket_coef_hint, s_incomebracket_sd),
         multiplier=likely_sd(s_incomebracket_coef_hint, s_incomebracket_sd)>[s_incomebracket_K]
             s_incomebracket_coef;
  vector[te_age_tvnews_F] te_age_tvnews_free;
  real<lower=0> te_age_tvnews_sd;
  real te_age_tvnews_guide;
  vector<offset=two_penalty_mean(te_age_tvnews_coef_hint, te_age_tvnews_sd, te_age_tvnews_share,
      te_age_tvnews_guide),
         multiplier=two_penalty_sd(te_age_tvnews_coef_hint, te_age_tvnews_sd,
             te_age_tvnews_share, te_age_tvnews_guide)>[te_age_tvnews_K] te_age_tvnews_coef;
  real<lower=0> css_incomebracket_sd;
  vector<offset=likely_mean(css_incomebracket_coef_hint, css_incomebracket_sd),
         multiplier=likely_sd(css_incomebracket_coef_hint,
             css_incomebracket_sd)>[css_incomebracket_K] css_incomebracket_coef;
  real<lower=0> group_education_sd;
  vector<offset=likely_mean(group_education_coef_hint, group_education_sd),
         multiplier=likely_sd(group_education_coef_hint, group_education_sd)>[group_education_K]
             group_education_coef;
}
transformed parameters {
  // The monotone reparameterization: gamma sums exponentiated increments, the gaps
  vector[D - 1] gap = spacing .* exp(log_gap);
  vector[D] gamma = cumulative_sum(append_row(0, gap));
  gamma += intercept - gamma[anchor];

  matrix[css_incomebracket_B, D - 1] css_incomebracket_multiplier
      = exp(to_matrix(css_incomebracket_transform * css_incomebracket_coef, css_incomebracket_B,
          D - 1));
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
  target += log_sum_exp(at_each_omega(te_age_tvnews_coef, te_age_tvnews_sd, te_age_tvnews_guide,
      te_age_tvnews_share, omega, te_age_tvnews_log_det));
  css_incomebracket_sd ~ normal(0, 0.3);
  css_incomebracket_coef ~ normal(0, css_incomebracket_sd);

  if (!prior_only) {
    // gamma differs by pattern, so a(y)' gamma is taken as (a(y)' Sigma) times the gaps
    matrix[M, D - 1] gaps = rep_matrix(gap', M)
        .* (css_incomebracket_basis * css_incomebracket_multiplier);
    vector[M] h_Y = intercept + rows_dot_product(upper_basis, gaps);
    vector[M] step = rows_dot_product(step_basis, gaps);  // h(y) - h(y - 1)
    vector[N] eta = (s_incomebracket_basis * append_row(s_incomebracket_free,
        s_incomebracket_coef))[s_incomebracket_at]
        + group_education_coef[group_education_at]
        + (te_age_tvnews_basis
            * append_row(te_age_tvnews_free, te_age_tvnews_coef))[te_age_tvnews_at];
    vector[N] z = h_Y[pattern] - eta;  // h(y | x)
    vector[N] row_step = step[pattern];
    // F(h(y | x))
    vector[N1 - N0] z_below = z[N0 + 1:N1];
    vector[N1 - N0] log_p_below = log_F(z_below);
    target += dot_product(weight[N0 + 1:N1], log_p_below);
    // F(h(y | x)) - F(h(y - 1 | x))
    vector[N2 - N1] z_between = z[N1 + 1:N2];
    vector[N2 - N1] step_between = row_step[N1 + 1:N2];
    vector[N2 - N1] log_p_between = log_F_difference(z_between, step_between);
    target += dot_product(weight[N1 + 1:N2], log_p_between);
    // 1 - F(h(y - 1 | x))
    vector[N - N2] z_above = z[N2 + 1:N];
    vector[N - N2] log_p_above = log_one_minus_F(z_above);
    target += dot_product(weight[N2 + 1:N], log_p_above);
  }
}
generated quantities {
  // The summary's rows, in the data's own units
  vector[11] te_age_tvnews_omega_prob = softmax(at_each_omega(te_age_tvnews_coef,
      te_age_tvnews_sd, te_age_tvnews_guide, te_age_tvnews_share, omega,
      te_age_tvnews_log_det));
  int te_age_tvnews_omega_point = categorical_rng(te_age_tvnews_omega_prob);
  real te_age_tvnews_omega = omega[te_age_tvnews_omega_point];
  // h where linear terms and offsets are zero, and other terms are average
  vector[D] threshold = gamma;
}
