// A Bayesian count transformation model, written by stanbdctm
//   visits ~ deductible + health
//   zero: ~ deductible
// P(Y <= y | x) = F(h(y | x)), where F is logistic and
// h(y | x) = a(y)' gamma - eta(x).
// That describes the counts from 1. P(Y > 0 | x) is a logistic regression.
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
  // The basis a(y), with a row for each count. A count of 0 is taken as 1
  matrix a(vector y, vector knots, int last, matrix slopes, array[] int heaped) {
    vector[rows(y)] x = log1p(fmin(fmax(y, 1), last));
    vector[rows(y)] within = fmax(x, knots[4]);
    matrix[rows(y), cols(slopes) + size(heaped)] A
        = rep_matrix(0, rows(y), cols(slopes) + size(heaped));
    A[:, :cols(slopes)] = bsplines(within, knots) + append_col(x - within, fmax(y - last, 0))
        * slopes;
    for (i in 1:rows(y)) for (k in 1:size(heaped)) if (fmax(y[i], 1) >= heaped[k]) {
      A[i, cols(slopes) + k - 1] -= 1;  // from a heap on, a(y)' gamma has one more gap
      A[i, cols(slopes) + k] += 1;
    }
    return A;
  }
  real log_F(real z) {
    return log_inv_logit(z);
  }
  // F(h(y | x)) - F(h(y - 1 | x)), as in (16)
  real transformation_lpmf(int y, real h, real h_below) {
    if (y == 1) return log_F(h);
    return log_diff_exp(log_F(h), log_F(h_below));
  }
}
data {
  int<lower=1> N;  // rows
  array[N] int<lower=0> y;  // visits
  int<lower=1> H;  // heaps, each with one more gap just below it
  array[H] int heaped;  // their counts
  int<lower=4> D;  // the size of the basis a(y)
  vector[D - H + 4] knots;  // of its B-splines, in log(y + 1)
  int last;  // the largest count that they span
  matrix[2, D - H] slopes;  // how a(y) goes on below the knots, and beyond that count
  matrix[1, D] threshold_basis;  // a(y) at the threshold that the summary reports
  row_vector[D - 1] to_anchor;  // how much of each gap lies below the middle count
  vector<lower=0>[D - H - 1] spacing;  // the gaps of a straight line that rises by one
  matrix[D - H - 1, D - H - 2] walk;  // turns baseline_coef into log gaps that average zero
  vector<lower=0>[D - H - 2] walk_step;  // the relative sd of each step of their random walk
  matrix[N, 4] X;  // deductible + health, as in columns.csv
  row_vector[4] X_mean;  // the centre of each column
  vector<lower=0>[4] X_scale;  // its sd, or half its range if it has two values
  matrix[N, 1] zero_X;  // deductible, as in columns.csv
  row_vector[1] zero_X_mean;  // the centre of each column
  vector<lower=0>[1] zero_X_scale;  // its sd, or half its range if it has two values
}
transformed data {
  matrix[N, D] A = a(to_vector(y), knots, last, slopes, heaped);
  matrix[N, D] A_below = a(to_vector(y) - 1, knots, last, slopes, heaped);
  matrix[N, 4] X_centred = X - rep_matrix(X_mean, N);
  matrix[N, 1] zero_X_centred = zero_X - rep_matrix(zero_X_mean, N);
}
parameters {
  real intercept;  // h at the middle count and average covariates
  real log_rise;  // the log of how far h would rise over the counts, were it straight
  real<lower=0> baseline_sd;
  vector<multiplier=(N < 500 ? baseline_sd : sqrt(baseline_sd))>[6] baseline_coef;
  vector<lower=0>[H] heap;  // one more gap just below each favoured count
  real zero_intercept;  // the log odds of Y > 0 at average covariates
  vector<multiplier=inv(X_scale)>[4] beta;  // per unit of each column of X
  vector<multiplier=inv(zero_X_scale)>[1] zero_beta;  // per unit of each column of zero_X
}
transformed parameters {
  // The monotone reparameterization (13): gamma sums exponentiated increments, the gaps
  vector[D - H - 1] log_gap = log_rise + walk * baseline_coef;
  vector[D - 1] gap = append_row(spacing .* exp(log_gap), heap);
  vector[D] gamma = cumulative_sum(append_row(intercept - to_anchor * gap, gap));
}
model {
  intercept ~ student_t(7, 0, 2.5);  // h at the middle outcome and average covariates
  log_rise ~ normal(2, 1);  // the log of the baseline's whole rise
  baseline_sd ~ normal(0, 0.5);  // how much the baseline bends
  // The penalty (14): first differences are independent normals, with baseline_sd as tau
  log_gap[2:] - log_gap[:D - H - 2] ~ normal(0, baseline_sd * walk_step);
  heap ~ student_t(3, 0, 0.5);  // each heap's step in the baseline
  zero_intercept ~ student_t(7, 0, 2.5);  // the log odds of Y > 0 at average covariates
  beta[1] ~ student_t(7, 0, 2.5 / X_scale[1]);  // deductible
  beta[2] ~ student_t(7, 0, 2.5 / X_scale[2]);  // health[T.fair]
  beta[3] ~ student_t(7, 0, 2.5 / X_scale[3]);  // health[T.good]
  beta[4] ~ student_t(7, 0, 2.5 / X_scale[4]);  // health[T.excellent]
  zero_beta[1] ~ student_t(7, 0, 2.5 / zero_X_scale[1]);  // deductible
  // The likelihood
  vector[N] eta = X_centred * beta;
  vector[N] zero_eta = zero_intercept + zero_X_centred * zero_beta;  // the log odds of Y > 0
  for (i in 1:N) {
    real h = A[i] * gamma - eta[i];  // h(y | x)
    real h_below = A_below[i] * gamma - eta[i];  // h(y - 1 | x)
    target += (y[i] == 0 ? log1m_inv_logit(zero_eta[i]) : log_inv_logit(zero_eta[i])
        + transformation_lpmf(y[i] | h, h_below));
  }
}
generated quantities {
  // h where linear terms and offsets are zero, and other terms are average
  vector[1] threshold = threshold_basis * gamma + X_mean * beta;
  real zero_log_odds = zero_intercept - zero_X_mean * zero_beta;
}
