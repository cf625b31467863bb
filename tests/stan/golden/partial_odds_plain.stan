// A Bayesian ordinal transformation model, written by stanbdctm
//   party ~ cs(s(income_bracket)) + (1 | education) + te(age, tv_news)
// P(Y <= y | x) = F(h(y | x)), where F is logistic and
// h(y | x) = a(y)' gamma(x) - eta(x).
functions {
  // Cubic B-splines with the knots t, by de Boor's recursion. Beyond them, each follows its tangent.
  matrix bsplines(vector x, vector t) {
    matrix[rows(x), rows(t) - 4] B = rep_matrix(0, rows(x), rows(t) - 4);
    for (i in 1:rows(x)) {
      real u = fmin(fmax(x[i], t[4]), t[cols(B) + 1]);
      int k = 4;
      while (k < cols(B) && u >= t[k + 1]) k += 1;
      B[i, k] = 1;
      for (degree in 1:3) for (d in k - degree + 1:k) {
        real w = ((degree < 3 ? u : u + 3 * (x[i] - u)) - t[d]) / (t[d + degree] - t[d]);
        B[i, d - 1] += (1 - w) * B[i, d];
        B[i, d] *= w;
      }
    }
    return B;
  }
  // The Kronecker product of each row of A with that of B, as in (12)
  matrix kronecker(matrix A, matrix B) {
    matrix[rows(A), cols(A) * cols(B)] C;
    for (i in 1:rows(A)) C[i] = to_row_vector(B[i]' * A[i]);
    return C;
  }
  // beta' K beta, for a penalty on the second differences down each column
  real roughness(matrix beta) {
    return sum(square(beta[3:] - 2 * beta[2:rows(beta) - 1] + beta[:rows(beta) - 2]));
  }
  // The log prior (19) at each omega, of the precision (omega K1 + (1 - omega) K2) / tau^2
  vector by_omega(real rough1, real rough2, real tau, int rk, vector omega, vector log_det) {
    return log_det / 2 - rk * log(tau) - (omega * rough1 + (1 - omega) * rough2) / (2 * tau^2);
  }
}
data {
  int<lower=1> N;  // rows
  int<lower=1> D;  // thresholds. The basis a(y) is the unit vector (15), so gamma holds them.
  int<lower=1, upper=D> anchor;  // the middle threshold, which is the intercept
  vector<lower=0>[D - 1] spacing;  // the gaps that make all categories equally likely
  array[N] int<lower=1, upper=D + 1> y;  // party, with its categories numbered from 1
  vector[N] s_incomebracket_x;  // income_bracket
  vector[14] s_incomebracket_knots;  // of its B-splines
  // from the parameters to s_incomebracket_beta, centred
  matrix[10, 9] s_incomebracket_rotation;
  real<lower=0> s_incomebracket_unit;  // tau is s_incomebracket_sd times this
  int<lower=1> group_education_K;  // groups
  // education, numbered as in columns.csv
  array[N] int<lower=1, upper=group_education_K> group_education_at;
  vector[N] te_age_tvnews_x1;  // age
  vector[N] te_age_tvnews_x2;  // tv_news
  vector[14] te_age_tvnews_knots1;  // of its B-splines
  vector[14] te_age_tvnews_knots2;  // of its B-splines
  matrix[100, 99] te_age_tvnews_rotation;  // from the parameters to te_age_tvnews_beta, centred
  real<lower=0> te_age_tvnews_unit;  // tau is te_age_tvnews_sd times this
  vector[11] te_age_tvnews_log_det;  // the log determinant of the precision at each omega
  vector[N] css_incomebracket_x;  // income_bracket
  vector[14] css_incomebracket_knots;  // of its B-splines
  // from the parameters to css_incomebracket_beta, centred
  matrix[50, 45] css_incomebracket_rotation;
  real<lower=0> css_incomebracket_unit;  // tau is css_incomebracket_sd times this
  matrix[5, 45] css_incomebracket_lines;  // picks out the straight parts
  vector<lower=0, upper=1>[11] omega;  // the values of omega, which are equally likely a priori
}
transformed data {
  matrix[N, 10] s_incomebracket_B = bsplines(s_incomebracket_x, s_incomebracket_knots);
  matrix[N, 100] te_age_tvnews_B = kronecker(bsplines(te_age_tvnews_x1, te_age_tvnews_knots1),
      bsplines(te_age_tvnews_x2, te_age_tvnews_knots2));
  // Beyond the knots x is held at the edge, which keeps the gaps positive
  matrix[N, 10] css_incomebracket_B = bsplines(fmin(fmax(css_incomebracket_x,
      css_incomebracket_knots[4]), css_incomebracket_knots[11]), css_incomebracket_knots);
}
parameters {
  vector[D - 1] log_gap;
  real intercept;  // the middle threshold, at average covariates
  vector[1] s_incomebracket_free;  // what the penalty leaves free
  real<lower=0> s_incomebracket_sd;
  vector<multiplier=s_incomebracket_sd>[8] s_incomebracket_coef;
  real<lower=0> group_education_sd;
  vector<multiplier=group_education_sd>[group_education_K] group_education_coef;
  vector[3] te_age_tvnews_free;  // what the penalty leaves free
  real<lower=0> te_age_tvnews_sd;
  vector<multiplier=te_age_tvnews_sd>[96] te_age_tvnews_coef;
  real<lower=0> css_incomebracket_sd;
  vector<multiplier=css_incomebracket_sd>[45] css_incomebracket_coef;
}
transformed parameters {
  // The monotone reparameterization (13): gamma sums exponentiated increments, the gaps
  vector[D - 1] gap = spacing .* exp(log_gap);
  vector[D] gamma = cumulative_sum(append_row(intercept - sum(head(gap, anchor - 1)), gap));
  vector[10] s_incomebracket_beta = s_incomebracket_rotation
      * append_row(s_incomebracket_free, s_incomebracket_coef);
  matrix[10, 10] te_age_tvnews_beta = to_matrix(te_age_tvnews_rotation
      * append_row(te_age_tvnews_free, te_age_tvnews_coef), 10, 10);
  vector[11] te_age_tvnews_by_omega = by_omega(roughness(te_age_tvnews_beta'),
      roughness(te_age_tvnews_beta), te_age_tvnews_sd * te_age_tvnews_unit, 96, omega,
      te_age_tvnews_log_det);
  matrix[10, 5] css_incomebracket_beta
      = to_matrix(css_incomebracket_rotation * css_incomebracket_coef, 10, 5);
}
model {
  intercept ~ student_t(7, 0, 2.5);  // h at the middle outcome and average covariates
  log_gap ~ normal(0, 1.5);  // each log gap between thresholds, less that of equal categories
  s_incomebracket_free ~ student_t(7, 0, 2.5);  // the curve's straight part, standardized
  s_incomebracket_sd ~ student_t(7, 0, 1);  // the sd of the curve's bends
  // The penalty (14): second differences are independent normals
  s_incomebracket_beta[3:] - 2 * s_incomebracket_beta[2:9] + s_incomebracket_beta[:8]
      ~ normal(0, s_incomebracket_sd * s_incomebracket_unit);
  group_education_sd ~ student_t(7, 0, 2);  // the sd of the groups' effects
  group_education_coef ~ normal(0, group_education_sd);
  te_age_tvnews_free ~ student_t(7, 0, 2.5);  // the curve's straight part, standardized
  te_age_tvnews_sd ~ student_t(7, 0, 1);  // the sd of the curve's bends
  target += log_sum_exp(te_age_tvnews_by_omega);  // omega is summed out
  css_incomebracket_sd ~ normal(0, 0.3);  // the sd of the gaps' log factors
  // The penalty (14): second differences are independent normals
  to_vector(css_incomebracket_beta[3:] - 2 * css_incomebracket_beta[2:9]
      + css_incomebracket_beta[:8]) ~ normal(0, css_incomebracket_sd * css_incomebracket_unit);
  // lines are shrunk too
  css_incomebracket_lines * css_incomebracket_coef ~ normal(0, css_incomebracket_sd);
  // The likelihood
  vector[N] eta = s_incomebracket_B * s_incomebracket_beta
      + group_education_coef[group_education_at]
      + te_age_tvnews_B * to_vector(te_age_tvnews_beta);
  // cs() changes each row's gaps, and keeps them positive, as in (12) and (13)
  matrix[N, D - 1] gaps = rep_matrix(gap', N)
      .* (css_incomebracket_B * exp(css_incomebracket_beta));
  array[N] vector[D] gamma_x;
  for (i in 1:N) gamma_x[i] = cumulative_sum(append_row(intercept
      - sum(head(gaps[i]', anchor - 1)), gaps[i]'));
  y ~ ordered_logistic(eta, gamma_x);  // F(h(y | x)) - F(h(y - 1 | x)), as in (17)
}
generated quantities {
  vector[11] te_age_tvnews_omega_prob = softmax(te_age_tvnews_by_omega);
  int te_age_tvnews_omega_point = categorical_rng(te_age_tvnews_omega_prob);
  real te_age_tvnews_omega = omega[te_age_tvnews_omega_point];
  // h where linear terms and offsets are zero, and other terms are average
  vector[D] threshold = gamma;
}
