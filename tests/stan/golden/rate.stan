// A Bayesian count transformation model, written by stanbdctm
//   tv_news ~ income_bracket
//   exposure: age
// P(Y <= y | x) = F(h(y | x)), where F is minimum extreme value and
// h(y | x) = a(y)' gamma - eta(x).
// The terms add up to the log mean, and eta(x) is the shift that gives that mean.
// This program is written for speed. For one to read, with the same posterior, see
// model.program("plain") in Python, or stanbdctm --style plain.
functions {
  vector log_F(vector z) {
    return log(-expm1(-exp(z)));
  }
  // log(F(z) - F(z - step[at])). Rows share few steps, whose functions are taken once.
  vector log_F_difference(vector z, vector step, array[] int at) {
    vector[rows(z)] hazard = exp(z - step[at]);
    return log(-expm1(-hazard .* expm1(step)[at])) - hazard;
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
  matrix[J, D] basis;  // a(count)
  row_vector[D - 1] to_anchor;  // the gaps below the middle count
  vector<lower=0>[D - 1] spacing;  // the gaps of a straight line that rises by one
  int<lower=1> baseline_K;
  matrix[D - 1, baseline_K] walk;  // turns independent normals into a first-order random walk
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

  // income_bracket: standardized columns
  int<lower=1> linear_K;
  vector<lower=0>[linear_K] linear_divisor;  // what each was divided by
  vector[linear_K] linear_origin;  // and what centring took from it
  matrix[N, linear_K] linear_X;

  // exposure(age): a known term
  real offset_age_origin;  // what centring took from it
  vector[N] offset_age_value;

  // For speed alone
  array[2] vector[baseline_K] baseline_coef_hint;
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
}
parameters {
  real log_rise;  // the log of how far h would rise over the counts, were it straight
  real<lower=0> baseline_sd;
  vector<offset=likely_mean(baseline_coef_hint, baseline_sd),
         multiplier=likely_sd(baseline_coef_hint, baseline_sd)>[baseline_K] baseline_coef;
  real intercept;  // the log mean at average covariates, less log_mean
  vector[linear_K] linear_coef;
}
transformed parameters {
  // The monotone reparameterization: gamma sums exponentiated increments, the gaps
  vector[D - 1] gap = spacing .* exp(log_rise + walk * baseline_coef);
  vector[D] gamma = cumulative_sum(append_row(-to_anchor * gap, gap));
}
model {
  intercept ~ student_t(7, 0, 2.5);
  log_rise ~ normal(2, 1);
  baseline_sd ~ normal(0, 0.5);
  baseline_coef ~ normal(0, baseline_sd);
  linear_coef ~ student_t(7, 0, 2.5);

  if (!prior_only) {
    vector[J] h_Y = basis * gamma;  // a(y)' gamma, once for each count
    vector[J - 1] step = step_basis * gap;  // h(y) - h(y - 1)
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
    vector[N] u = (log_mean + intercept) + linear_X * linear_coef
        + offset_age_value;  // the log mean
    vector[N] eta = shift_at(u, inverse, grid_range);
    vector[N] z = h_Y[at] - eta;  // h(y | x)
    // F(h(y | x))
    vector[N1 - N0] z_below = z[N0 + 1:N1];
    vector[N1 - N0] log_p_below = log_F(z_below);
    target += dot_product(weight[N0 + 1:N1], log_p_below);
    // F(h(y | x)) - F(h(y - 1 | x))
    vector[N2 - N1] z_between = z[N1 + 1:N2];
    array[N2 - N1] int at_between = step_at[N1 + 1:N2];
    vector[N2 - N1] log_p_between = log_F_difference(z_between, step, at_between);
    target += dot_product(weight[N1 + 1:N2], log_p_between);
  }
}
generated quantities {
  // The summary's rows, in the data's own units
  vector[linear_K] linear_beta = linear_coef ./ linear_divisor;
  // The log mean for one unit of exposure, where linear terms are zero and other terms are average
  real log_rate = log_mean + intercept - dot_product(linear_origin, linear_coef)
      - offset_age_origin;
}
