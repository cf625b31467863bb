// A Bayesian count transformation model, written by stanbdctm
//   visits ~ health + s(chronic_diseases)
//   hurdle: ~ deductible
// P(Y <= y | x) = F(h(y | x)), where F is minimum extreme value and
// h(y | x) = a(y)' gamma - eta(x) + 1(y = 0) (beta_0 - h_0(x)).
// This program is written for speed. For one to read, with the same posterior, see
// model.program("plain") in Python, or stanbdctm --style plain.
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
  vector log_F(vector z) {
    return log(-expm1(-exp(z)));
  }
  // log(F(z) - F(z - step))
  vector log_F_difference(vector z, vector step) {
    vector[rows(z)] hazard = exp(z - step);
    return log(-expm1(-hazard .* expm1(step))) - hazard;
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
}
data {
  // The response. Identical rows stand once, sorted by y.
  int<lower=1> N;
  array[N] int<lower=0> y;
  vector[N] weight;  // how often the row occurs
  // The rows come in kinds, 0 to 3. These are the last rows of the first three.
  // Kind 0 needs no h, 1 only h(y), 2 also h(y - 1), and 3 only h(y - 1).
  int<lower=0> N0;
  int<lower=N0> N1;
  int<lower=N1, upper=N> N2;
  int<lower=0, upper=1> prior_only;

  // The baseline a(y)' gamma: cubic B-splines in log(y + 1)
  int<lower=2> D;
  int<lower=1> J;
  array[J] int count;  // every y and y - 1, in order
  matrix[J, D] basis;  // a(count), with a(1) in place of a(0)
  matrix[1, D] threshold_basis;  // a(y) at the threshold that the summary reports
  row_vector[D - 1] to_anchor;  // the gaps below the middle count
  vector<lower=0>[D - 1] spacing;  // the gaps of a straight line that rises by one
  int<lower=1> baseline_K;
  matrix[D - 1, baseline_K] walk;  // turns independent normals into a first-order random walk
  row_vector[D - 1] first_step;  // the gaps between the counts 0 and 1

  // health: standardized columns
  int<lower=1> linear_K;
  vector<lower=0>[linear_K] linear_divisor;  // what each was divided by
  vector[linear_K] linear_origin;  // and what centring took from it
  matrix[N, linear_K] linear_X;

  // s(chronic_diseases): a centred basis, whitened against its penalty, once for each distinct
  //   value
  int<lower=1> s_chronicdiseases_F;  // unpenalized columns
  int<lower=1> s_chronicdiseases_K;  // penalized columns
  int<lower=0> s_chronicdiseases_M;
  matrix[s_chronicdiseases_M, s_chronicdiseases_F + s_chronicdiseases_K]
      s_chronicdiseases_basis;
  array[N] int<lower=1, upper=s_chronicdiseases_M> s_chronicdiseases_at;

  // hurdle: deductible: standardized columns
  int<lower=1> hurdle_linear_K;
  vector<lower=0>[hurdle_linear_K] hurdle_linear_divisor;  // what each was divided by
  vector[hurdle_linear_K] hurdle_linear_origin;  // and what centring took from it
  matrix[N, hurdle_linear_K] hurdle_linear_X;

  // For speed alone
  array[2] vector[baseline_K] baseline_coef_hint;
  array[2] vector[s_chronicdiseases_K] s_chronicdiseases_coef_hint;
}
transformed data {
  {
    vector[N] kind;
    for (n in 1:N) kind[n] = y[n] > 0 ? 2 : 1;
    vector[N] stated = append_row(append_row(rep_vector(0, N0), rep_vector(1, N1 - N0)),
        append_row(rep_vector(2, N2 - N1), rep_vector(3, N - N2)));
    if (dot_self(kind - stated) > 0) reject("The rows are not sorted by kind.");
  }

  // gamma is Sigma (beta_1, gap). This is that lower triangle of ones, less its first column.
  matrix[D, D - 1] Sigma = rep_matrix(0, D, D - 1);
  for (d in 2:D) Sigma[d, :d - 1] = ones_row_vector(d - 1);
  // h(y) - h(y - 1) is a sum of gaps, which keeps digits that a subtraction would lose
  matrix[J - 1, D - 1] step_basis = fmax((basis[2:] - basis[:J - 1]) * Sigma, 0);
  array[N] int at;  // the place in count of the outcome at which a row needs h
  int j = 1;
  for (n in 1:N) {
    int to = y[n];
    if (count[j] != to) {
      while (count[j] < to) j += 1;
      while (count[j] > to) j -= 1;
      if (count[j] != to) reject("count lacks ", to);
    }
    at[n] = j;
  }
  array[N] int step_at;
  for (n in 1:N) step_at[n] = max(at[n] - 1, 1);
  int hurdle_N = 1;  // later rows do not depend on h(0 | x)
  vector[N] ends_at_zero;
  vector[N] starts_at_zero;
  for (n in 1:N) {
    if (y[n] <= 1) hurdle_N = n;
    ends_at_zero[n] = count[at[n]] == 0;
    starts_at_zero[n] = y[n] == 1 && count[at[n]] > 0;
  }
}
parameters {
  real log_rise;  // the log of how far h would rise over the counts, were it straight
  real<lower=0> baseline_sd;
  vector<offset=likely_mean(baseline_coef_hint, baseline_sd),
         multiplier=likely_sd(baseline_coef_hint, baseline_sd)>[baseline_K] baseline_coef;
  real intercept;  // h at the middle count and average covariates
  real<lower=0> hurdle_gap;  // h(1 | x) - h(0 | x) at average covariates
  vector[linear_K] linear_coef;
  vector[s_chronicdiseases_F] s_chronicdiseases_free;
  real<lower=0> s_chronicdiseases_sd;
  vector<offset=likely_mean(s_chronicdiseases_coef_hint, s_chronicdiseases_sd),
         multiplier=likely_sd(s_chronicdiseases_coef_hint,
             s_chronicdiseases_sd)>[s_chronicdiseases_K] s_chronicdiseases_coef;
  vector[hurdle_linear_K] hurdle_linear_coef;
}
transformed parameters {
  // The monotone reparameterization: gamma sums exponentiated increments, the gaps
  vector[D - 1] gap = spacing .* exp(log_rise + walk * baseline_coef);
  vector[D] gamma = cumulative_sum(append_row(intercept - to_anchor * gap, gap));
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
    vector[J] h_Y = basis * gamma;  // a(y)' gamma, once for each count
    vector[J - 1] step = step_basis * gap;  // h(y) - h(y - 1)
    vector[N] eta = linear_X * linear_coef
        + (s_chronicdiseases_basis * append_row(s_chronicdiseases_free,
            s_chronicdiseases_coef))[s_chronicdiseases_at];
    vector[N] z = h_Y[at] - eta;  // h(y | x)
    vector[N] row_step = step[step_at];
    // The hurdle: h(0 | x) lies below h(1 | x) by a gap of its own
    vector[N] hurdle_eta = hurdle_linear_X * hurdle_linear_coef;
    vector[hurdle_N] zero_ratio = 1 + hurdle_eta[:hurdle_N] / hurdle_gap;
    vector[hurdle_N] zero_gap = hurdle_gap * smooth_floor(zero_ratio);
    z[:hurdle_N] -= ends_at_zero[:hurdle_N] .* zero_gap;
    row_step[:hurdle_N] += starts_at_zero[:hurdle_N] .* zero_gap;
    // F(h(y | x))
    vector[N1 - N0] z_below = z[N0 + 1:N1];
    vector[N1 - N0] log_p_below = log_F(z_below);
    target += dot_product(weight[N0 + 1:N1], log_p_below);
    // F(h(y | x)) - F(h(y - 1 | x))
    vector[N2 - N1] z_between = z[N1 + 1:N2];
    vector[N2 - N1] step_between = row_step[N1 + 1:N2];
    vector[N2 - N1] log_p_between = log_F_difference(z_between, step_between);
    target += dot_product(weight[N1 + 1:N2], log_p_between);
  }
}
generated quantities {
  // The summary's rows, in the data's own units
  vector[linear_K] linear_beta = linear_coef ./ linear_divisor;
  vector[hurdle_linear_K] hurdle_linear_beta = hurdle_linear_coef ./ hurdle_linear_divisor;
  // h where linear terms and offsets are zero, and other terms are average
  vector[1] threshold = threshold_basis * gamma + dot_product(linear_origin, linear_coef);
  real hurdle_intercept = first_step * gap - hurdle_gap
      + dot_product(hurdle_linear_origin, hurdle_linear_coef);
}
