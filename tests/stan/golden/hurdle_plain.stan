// A Bayesian count transformation model, written by stanbdctm
//   visits ~ health + s(chronic_diseases)
//   hurdle: ~ deductible
// P(Y <= y | x) = F(h(y | x)), where F is minimum extreme value and
// h(y | x) = a(y)' gamma - eta(x) + 1(y = 0) (beta_0 - h_0(x)).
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
  // Keeps a gap positive. It is the identity, to 0.2%, above one half.
  vector smooth_floor(vector ratio) {
    return log1p_exp(10 * ratio) / 10;
  }
  // The basis a(y), with a row for each count. A count of 0 is taken as 1
  matrix a(vector y, vector knots, int last, matrix slopes) {
    vector[rows(y)] x = log1p(fmin(fmax(y, 1), last));
    vector[rows(y)] within = fmax(x, knots[4]);
    return bsplines(within, knots) + append_col(x - within, fmax(y - last, 0)) * slopes;
  }
  real log_F(real z) {
    return z < -40 ? z : log(-expm1(-exp(z)));
  }
  real log_one_minus_F(real z) {
    return -exp(z);
  }
  // F(h(y | x)) - F(h(y - 1 | x)), as in (16)
  real transformation_lpmf(int y, real h, real h_below) {
    if (y == 0) return log_F(h);
    if (h_below > 0) {  // the same difference, from the tail in which it keeps its digits
      return log_diff_exp(log_one_minus_F(h_below), log_one_minus_F(h));
    }
    return log_diff_exp(log_F(h), log_F(h_below));
  }
}
data {
  int<lower=1> N;  // rows
  array[N] int<lower=0> y;  // visits
  int<lower=4> D;  // the size of the basis a(y)
  vector[D + 4] knots;  // of its B-splines, in log(y + 1)
  int last;  // the largest count that they span
  matrix[2, D] slopes;  // how a(y) goes on below the knots, and beyond that count
  matrix[1, D] threshold_basis;  // a(y) at the threshold that the summary reports
  row_vector[D - 1] to_anchor;  // how much of each gap lies below the middle count
  vector<lower=0>[D - 1] spacing;  // the gaps of a straight line that rises by one
  matrix[D - 1, D - 2] walk;  // turns baseline_coef into log gaps that average zero
  vector<lower=0>[D - 2] walk_step;  // the relative sd of each step of their random walk
  row_vector[D - 1] first_step;  // how much of each gap lies between the counts 0 and 1
  matrix[N, 3] X;  // health, as in columns.csv
  row_vector[3] X_mean;  // the centre of each column
  vector<lower=0>[3] X_scale;  // its sd, or half its range if it has two values
  vector[N] s_chronicdiseases_x;  // chronic_diseases
  vector[14] s_chronicdiseases_knots;  // of its B-splines
  // from the parameters to s_chronicdiseases_beta, centred
  matrix[10, 9] s_chronicdiseases_rotation;
  real<lower=0> s_chronicdiseases_unit;  // tau is s_chronicdiseases_sd times this
  matrix[N, 1] hurdle_X;  // deductible, as in columns.csv
  row_vector[1] hurdle_X_mean;  // the centre of each column
  vector<lower=0>[1] hurdle_X_scale;  // its sd, or half its range if it has two values
}
transformed data {
  matrix[N, D] A = a(to_vector(y), knots, last, slopes);
  matrix[N, D] A_below = a(to_vector(y) - 1, knots, last, slopes);
  matrix[N, 3] X_centred = X - rep_matrix(X_mean, N);
  matrix[N, 10] s_chronicdiseases_B = bsplines(s_chronicdiseases_x, s_chronicdiseases_knots);
  matrix[N, 1] hurdle_X_centred = hurdle_X - rep_matrix(hurdle_X_mean, N);
}
parameters {
  real intercept;  // h at the middle count and average covariates
  real log_rise;  // the log of how far h would rise over the counts, were it straight
  real<lower=0> baseline_sd;
  vector<multiplier=(N < 500 ? baseline_sd : sqrt(baseline_sd))>[6] baseline_coef;
  real<lower=0> hurdle_gap;  // h(1 | x) - h(0 | x) at average covariates
  vector<multiplier=inv(X_scale)>[3] beta;  // per unit of each column of X
  vector[1] s_chronicdiseases_free;  // what the penalty leaves free
  real<lower=0> s_chronicdiseases_sd;
  vector<multiplier=s_chronicdiseases_sd>[8] s_chronicdiseases_coef;
  vector<multiplier=inv(hurdle_X_scale)>[1] hurdle_beta;  // per unit of each column of hurdle_X
}
transformed parameters {
  // The monotone reparameterization (13): gamma sums exponentiated increments, the gaps
  vector[D - 1] log_gap = log_rise + walk * baseline_coef;
  vector[D - 1] gap = spacing .* exp(log_gap);
  vector[D] gamma = cumulative_sum(append_row(intercept - to_anchor * gap, gap));
  vector[10] s_chronicdiseases_beta = s_chronicdiseases_rotation
      * append_row(s_chronicdiseases_free, s_chronicdiseases_coef);
}
model {
  intercept ~ student_t(7, 0, 2.5);  // h at the middle outcome and average covariates
  log_rise ~ normal(2, 1);  // the log of the baseline's whole rise
  baseline_sd ~ normal(0, 0.5);  // how much the baseline bends
  // The penalty (14): first differences are independent normals, with baseline_sd as tau
  log_gap[2:] - log_gap[:D - 2] ~ normal(0, baseline_sd * walk_step);
  hurdle_gap ~ lognormal(0, 1.5);  // h(1) - h(0) at average covariates
  beta[1] ~ student_t(7, 0, 2.5 / X_scale[1]);  // health[T.fair]
  beta[2] ~ student_t(7, 0, 2.5 / X_scale[2]);  // health[T.good]
  beta[3] ~ student_t(7, 0, 2.5 / X_scale[3]);  // health[T.excellent]
  s_chronicdiseases_free ~ student_t(7, 0, 2.5);  // the curve's straight part, standardized
  s_chronicdiseases_sd ~ student_t(7, 0, 1);  // the sd of the curve's bends
  // The penalty (14): second differences are independent normals
  s_chronicdiseases_beta[3:] - 2 * s_chronicdiseases_beta[2:9] + s_chronicdiseases_beta[:8]
      ~ normal(0, s_chronicdiseases_sd * s_chronicdiseases_unit);
  hurdle_beta[1] ~ student_t(7, 0, 2.5 / hurdle_X_scale[1]);  // deductible
  // The likelihood
  vector[N] eta = X_centred * beta
      + s_chronicdiseases_B * s_chronicdiseases_beta;
  // The hurdle's beta_0 - h_0(x) in (5), counted from h(1 | x) and kept below it
  vector[N] hurdle_eta = hurdle_X_centred * hurdle_beta;
  vector[N] at_zero = -hurdle_gap * smooth_floor(1 + hurdle_eta / hurdle_gap);
  for (i in 1:N) {
    real h = A[i] * gamma - eta[i] + (y[i] == 0) * at_zero[i];  // h(y | x)
    real h_below = A_below[i] * gamma - eta[i] + (y[i] == 1) * at_zero[i];  // h(y - 1 | x)
    target += transformation_lpmf(y[i] | h, h_below);
  }
}
generated quantities {
  // h where linear terms and offsets are zero, and other terms are average
  vector[1] threshold = threshold_basis * gamma + X_mean * beta;
  real hurdle_intercept = first_step * gap - hurdle_gap + hurdle_X_mean * hurdle_beta;
}
