// A Bayesian count transformation model, written by stanbdctm
//   visits ~ deductible + health
// P(Y <= y | x) = F(h(y | x)), where F is logistic and
// h(y | x) = a(y)' gamma - eta(x).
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
  // The basis a(y), with a row for each count
  matrix a(vector y, vector knots, int last, matrix slopes) {
    vector[rows(y)] x = log1p(fmin(fmax(y, 0), last));
    vector[rows(y)] within = fmax(x, knots[4]);
    return bsplines(within, knots) + append_col(x - within, fmax(y - last, 0)) * slopes;
  }
  real log_F(real z) {
    return log_inv_logit(z);
  }
  // F(h(y | x)) - F(h(y - 1 | x)), as in (16)
  real transformation_lpmf(int y, real h, real h_below) {
    if (y == 0) return log_F(h);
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
  matrix[N, 4] X;  // deductible + health, as in columns.csv
  row_vector[4] X_mean;  // the centre of each column
  vector<lower=0>[4] X_scale;  // its sd, or half its range if it has two values
}
transformed data {
  matrix[N, D] A = a(to_vector(y), knots, last, slopes);
  matrix[N, D] A_below = a(to_vector(y) - 1, knots, last, slopes);
  matrix[N, 4] X_centred = X - rep_matrix(X_mean, N);
}
parameters {
  real intercept;  // h at the middle count and average covariates
  real log_rise;  // the log of how far h would rise over the counts, were it straight
  real<lower=0> baseline_sd;
  vector<multiplier=(N < 500 ? baseline_sd : sqrt(baseline_sd))>[6] baseline_coef;
  vector<multiplier=inv(X_scale)>[4] beta;  // per unit of each column of X
}
transformed parameters {
  // The monotone reparameterization (13): gamma sums exponentiated increments, the gaps
  vector[D - 1] log_gap = log_rise + walk * baseline_coef;
  vector[D - 1] gap = spacing .* exp(log_gap);
  vector[D] gamma = cumulative_sum(append_row(intercept - to_anchor * gap, gap));
}
model {
  intercept ~ student_t(7, 0, 2.5);  // h at the middle outcome and average covariates
  log_rise ~ normal(2, 1);  // the log of the baseline's whole rise
  baseline_sd ~ normal(0, 0.5);  // how much the baseline bends
  // The penalty (14): first differences are independent normals, with baseline_sd as tau
  log_gap[2:] - log_gap[:D - 2] ~ normal(0, baseline_sd * walk_step);
  beta[1] ~ student_t(7, 0, 2.5 / X_scale[1]);  // deductible
  beta[2] ~ student_t(7, 0, 2.5 / X_scale[2]);  // health[T.fair]
  beta[3] ~ student_t(7, 0, 2.5 / X_scale[3]);  // health[T.good]
  beta[4] ~ student_t(7, 0, 2.5 / X_scale[4]);  // health[T.excellent]
  // The likelihood
  vector[N] eta = X_centred * beta;
  for (i in 1:N) {
    real h = A[i] * gamma - eta[i];  // h(y | x)
    real h_below = A_below[i] * gamma - eta[i];  // h(y - 1 | x)
    target += transformation_lpmf(y[i] | h, h_below);
  }
}
generated quantities {
  // h where linear terms and offsets are zero, and other terms are average
  vector[1] threshold = threshold_basis * gamma + X_mean * beta;
}
