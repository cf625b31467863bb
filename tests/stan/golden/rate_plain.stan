// A Bayesian count transformation model, written by stanbdctm
//   tv_news ~ income_bracket
//   exposure: age
// P(Y <= y | x) = F(h(y | x)), where F is minimum extreme value and
// h(y | x) = a(y)' gamma - eta(x).
// The terms add up to the log mean, and eta(x) is the shift that gives that mean.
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
    return bsplines(within, knots) + append_col(x - within, (last + 1)
        * log((fmax(y, last) + 1) / (last + 1))) * slopes;
  }
  real log_F(real z) {
    return z < -40 ? z : log(-expm1(-exp(z)));
  }
  real log_one_minus_F(real z) {
    return -exp(z);
  }
  // log M(eta) for each eta of a grid. M(eta) sums 1 - F(h(y) - eta) over the counts, by a rule
  // whose nodes have the baseline `node_h`.
  vector log_means(vector eta, vector node_h, array[] int node_of, matrix node_weight) {
    vector[rows(node_h)] z = node_h - eta[node_of];
    vector[rows(z)] above = exp(-inv(exp(-z) + 1e-12));
    return log(node_weight * above + 1e-30);
  }
  // How eta follows the log mean u where that is small. s is log(1 + mean).
  vector asymptote(vector u, vector s) {
    return -log(abs(s - u) + 1e-15);
  }
  // eta at the log means u: that asymptote, plus a polynomial in s. Beyond the polynomial's range,
  // eta goes on as the baseline's tail does.
  vector shift_at(vector u, vector coef, vector range) {
    int n = rows(coef);
    real radius = (range[2] - range[1]) / 2;
    vector[rows(u)] s = log1p(exp(u));
    // From -1 to 1 within the range, and held there outside it: abs is far faster than fmin
    vector[rows(u)] x = (abs(s - range[1]) - abs(s - range[2])) / (2 * radius);
    vector[rows(u)] beyond = s - (radius * x + (range[1] + radius));
    vector[rows(u)] rest = coef[n] * x + coef[n - 1];
    for (k in 2:n - 1) rest = rest .* x + coef[n - k];
    real end_slope = dot_product(linspaced_vector(n, 0, n - 1), coef) / radius;
    return asymptote(u, s) + rest + end_slope * beyond;
  }
  // The shift eta at which each row's counts have the mean exp(u), given the baseline gamma.
  // It is solved for on a grid of means, and a polynomial through those shifts gives each row's.
  vector shift_for_mean(vector u, vector gamma, vector grid_target, vector grid_range,
      matrix grid_solve, matrix grid_basis, vector grid_quantile, matrix grid_change,
      matrix node_basis, array[] int node_of, matrix node_weight) {
    int G = rows(grid_target);
    int Q = rows(node_basis);
    // Two secant steps from the first guess give the shifts at the grid's log means
    vector[Q] node_h = node_basis * gamma;
    vector[G] eta0 = grid_basis * gamma - grid_quantile;
    vector[G] u0 = log_means(eta0, node_h, node_of, node_weight);
    // A long tail can make neighbours' u0 tie, so a little of the targets' spacing is mixed in
    vector[G] apart = sqrt(0.95 * square(grid_change * u0) + 0.05
        * square(grid_change * grid_target));
    vector[G] eta1 = eta0 + (grid_target - u0) .* (grid_change * eta0) ./ apart;
    vector[G] u1 = log_means(eta1, node_h, node_of, node_weight);
    vector[G] eta2 = eta1 + (grid_target - u1) .* (eta1 - eta0) .* (u1 - u0)
        ./ (square(u1 - u0) + 1e-12);
    vector[G] inverse = grid_solve * (eta2 - asymptote(grid_target, log1p(exp(grid_target))));
    return shift_at(u, inverse, grid_range);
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
  array[N] int<lower=0> y;  // tv_news
  int<lower=4> D;  // the size of the basis a(y)
  vector[D + 4] knots;  // of its B-splines, in log(y + 1)
  int last;  // the largest count that they span
  matrix[2, D] slopes;  // how a(y) goes on below the knots, and beyond that count
  row_vector[D - 1] to_anchor;  // how much of each gap lies below the middle count
  vector<lower=0>[D - 1] spacing;  // the gaps of a straight line that rises by one
  matrix[D - 1, D - 2] walk;  // turns baseline_coef into log gaps that average zero
  vector<lower=0>[D - 2] walk_step;  // the relative sd of each step of their random walk
  // For the way from a log mean to the shift that gives it
  real log_mean;  // of all the rows
  int<lower=2> G;  // points on a grid of means
  vector[G] grid_target;  // log means that span the rows'
  vector[2] grid_range;  // the span, as log(1 + mean)
  matrix[G, G] grid_solve;  // from values on the grid to a polynomial's coefficients
  // grid_basis * gamma - grid_quantile is a first guess of their shifts
  matrix[G, D] grid_basis;
  vector[G] grid_quantile;  // the rest of that guess
  matrix[G, G] grid_change;  // takes differences between neighbours on the grid
  int<lower=1> Q;  // nodes
  matrix[Q, D] node_basis;  // a(y) at the nodes of the sums over the counts
  array[Q] int<lower=1, upper=G> node_of;  // each point of the grid has its own
  matrix[G, Q] node_weight;  // the weight of each in its sum
  matrix[N, 1] X;  // income_bracket, as in columns.csv
  row_vector[1] X_mean;  // the centre of each column
  vector<lower=0>[1] X_scale;  // its sd, or half its range if it has two values
  vector<lower=1e-300>[N] offset_age;  // age
  real offset_age_origin;  // what centring takes from its log
}
transformed data {
  matrix[N, D] A = a(to_vector(y), knots, last, slopes);
  matrix[N, D] A_below = a(to_vector(y) - 1, knots, last, slopes);
  matrix[N, 1] X_centred = X - rep_matrix(X_mean, N);
}
parameters {
  real intercept;  // the log mean at average covariates, less log_mean
  real log_rise;  // the log of how far h would rise over the counts, were it straight
  real<lower=0> baseline_sd;
  vector<multiplier=(N < 500 ? baseline_sd : sqrt(baseline_sd))>[6] baseline_coef;
  vector<multiplier=inv(X_scale)>[1] beta;  // per unit of each column of X
}
transformed parameters {
  // The monotone reparameterization (13): gamma sums exponentiated increments, the gaps
  vector[D - 1] log_gap = log_rise + walk * baseline_coef;
  vector[D - 1] gap = spacing .* exp(log_gap);
  vector[D] gamma = cumulative_sum(append_row(-to_anchor * gap, gap));
}
model {
  intercept ~ student_t(7, 0, 2.5);  // the log mean at average covariates, less log(mean y)
  log_rise ~ normal(2, 1);  // the log of the baseline's whole rise
  baseline_sd ~ normal(0, 0.5);  // how much the baseline bends
  // The penalty (14): first differences are independent normals, with baseline_sd as tau
  log_gap[2:] - log_gap[:D - 2] ~ normal(0, baseline_sd * walk_step);
  beta[1] ~ student_t(7, 0, 2.5 / X_scale[1]);  // income_bracket
  // The likelihood
  vector[N] u = (log_mean + intercept) + X_centred * beta
      + (log(offset_age) - offset_age_origin);  // the log mean
  vector[N] eta = shift_for_mean(u, gamma, grid_target, grid_range, grid_solve, grid_basis,
      grid_quantile, grid_change, node_basis, node_of, node_weight);
  for (i in 1:N) {
    real h = A[i] * gamma - eta[i];  // h(y | x)
    real h_below = A_below[i] * gamma - eta[i];  // h(y - 1 | x)
    target += transformation_lpmf(y[i] | h, h_below);
  }
}
generated quantities {
  // The log mean for one unit of exposure, where linear terms are zero and other terms are average
  real log_rate = log_mean + intercept - X_mean * beta - offset_age_origin;
}
