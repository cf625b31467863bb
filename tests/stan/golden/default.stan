// A Bayesian count transformation model, written by stanbdctm
//   visits ~ deductible + health
// P(Y <= y | x) = F(h(y | x)), where F is the logistic function of a learned sinh-arcsinh transform, and
// h(y | x) = a(y)' gamma - eta(x).
// eta(x) is the terms' sum, bent by a learned amount.
// This program is written for speed. For one to read, with the same posterior, see
// model.program("plain") in Python, or stanbdctm --style plain.
functions {
  // logit F(z) = 2 (sinh(d asinh(z / 2) + skew) - sinh(skew)) / (d cosh(skew)), where d = exp(-tails)
  vector link_log_odds(vector z, real skew, real tails) {
    vector[rows(z)] angle = log(z + sqrt(4 + z .* z));  // asinh(z / 2) + log(2), but faster
    vector[rows(z)] w = exp(exp(-tails) * angle + (skew - exp(-tails) * log(2)));
    return exp(tails) / cosh(skew) * (w - inv(w) - 2 * sinh(skew));
  }
  // For speed alone: the z at which F has these log odds. The baseline is measured from there.
  real link_z(real log_odds, real skew, real tails) {
    return 2 * sinh(exp(tails)
        * (asinh(exp(-tails) * cosh(skew) / 2 * log_odds + sinh(skew)) - skew));
  }
  // A hyperbola through zero, whose slope runs from 1 - tanh(bend) to 1 + tanh(bend)
  vector bent(vector eta, real bend) {
    return eta + tanh(bend) * (sqrt(9 + square(eta)) - 3);
  }
  vector log_F(vector z, real skew, real tails) {
    vector[rows(z)] log_odds = link_log_odds(z, skew, tails);
    vector[rows(z)] distance = abs(log_odds);
    return 0.5 * (log_odds - distance) + log(inv_logit(distance));
  }
  // log(F(z) - F(z - step[at])). Rows share few steps, whose functions are taken once.
  vector log_F_difference(vector z, vector step, array[] int at, real skew, real tails) {
    vector[rows(z)] z_low = z - step[at];
    vector[rows(z)] high = link_log_odds(z, skew, tails);
    vector[rows(z)] low = link_log_odds(z_low, skew, tails);
    vector[rows(z)] fall = low - high;
    // (1 - exp(fall)) inv_logit(high) inv_logit(-low), in a form that cannot overflow
    vector[rows(z)] high_size = abs(high);
    vector[rows(z)] low_size = abs(low);
    return log((1 - exp(fall)) .* inv_logit(high_size) .* inv_logit(low_size))
           - 0.5 * (fall + high_size + low_size);
  }

  // For speed alone. A vector with a learned prior sd is sampled relative to its likely mean and
  // sd. They follow from that prior and a hint: the precision, and the precision-weighted mean,
  // that the data supply. No hint changes the posterior; zeros give the non-centred form.
  vector coupled_mean(array[] vector hint, real scale, vector coupled) {
    return (hint[2] + coupled) ./ (hint[1] + inv_square(scale));
  }
  vector likely_sd(array[] vector hint, real scale) {
    return inv_sqrt(hint[1] + inv_square(scale));
  }
  // For speed alone. What must move with the link is measured from a weighted sum of these terms.
  vector link_terms(real skew, real tails, real bend) {
    return [1, skew, tails, bend, skew * skew, skew * tails, skew * bend, tails * tails, tails
        * bend, bend * bend]';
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
  matrix[1, D] threshold_basis;  // a(y) at the threshold that the summary reports
  row_vector[D - 1] to_anchor;  // the gaps below the middle count
  vector<lower=0>[D - 1] spacing;  // the gaps of a straight line that rises by one
  int<lower=1> baseline_K;
  matrix[D - 1, baseline_K] walk;  // turns independent normals into a first-order random walk
  // for speed alone: logit P(Y <= y) at the middle count, a low and a high one
  vector[3] usual_odds;

  // health + deductible: standardized columns
  int<lower=1> linear_K;
  vector<lower=0>[linear_K] linear_divisor;  // what each was divided by
  vector[linear_K] linear_origin;  // and what centring took from it
  matrix[N, linear_K] linear_X;

  // For speed alone
  array[2] vector[baseline_K] baseline_coef_hint;
  // How some vectors move with earlier parameters, which a metric cannot tell
  int<lower=1> log_rise_L;
  matrix[1, log_rise_L] log_rise_coupling;
  int<lower=1> baseline_coef_L;
  matrix[baseline_K, baseline_coef_L] baseline_coef_coupling;
  int<lower=1> intercept_L;
  matrix[1, intercept_L] intercept_coupling;
  int<lower=1> linear_coef_L;
  matrix[linear_K, linear_coef_L] linear_coef_coupling;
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
  real skew;  // the link's shape: zeros give the logit link
  real tails;
  real bend;
  // the log of how far h would rise over the counts, were it straight
  real<offset=log(link_z(usual_odds[3], skew, tails) - link_z(usual_odds[2], skew, tails))
      + (log_rise_coupling * link_terms(skew, tails, bend))[1]> log_rise;
  real<lower=0> baseline_sd;
  vector<offset=coupled_mean(baseline_coef_hint, baseline_sd,
             baseline_coef_coupling * link_terms(skew, tails, bend)),
         multiplier=likely_sd(baseline_coef_hint, baseline_sd)>[baseline_K] baseline_coef;
  // h at the middle count and average covariates
  real<offset=link_z(usual_odds[1], skew, tails)
      + (intercept_coupling * link_terms(skew, tails, bend))[1]> intercept;
  vector<offset=linear_coef_coupling * link_terms(skew, tails, bend)>[linear_K] linear_coef;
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
  skew ~ normal(0.3, 0.4);
  tails ~ normal(-0.2, 0.25);
  bend ~ normal(0, 0.5);
  linear_coef ~ student_t(7, 0, 2.5);

  if (!prior_only) {
    vector[J] h_Y = basis * gamma;  // a(y)' gamma, once for each count
    vector[J - 1] step = step_basis * gap;  // h(y) - h(y - 1)
    vector[N] eta = linear_X * linear_coef;
    eta = bent(eta, bend);
    vector[N] z = h_Y[at] - eta;  // h(y | x)
    // F(h(y | x))
    vector[N1 - N0] z_below = z[N0 + 1:N1];
    vector[N1 - N0] log_p_below = log_F(z_below, skew, tails);
    target += dot_product(weight[N0 + 1:N1], log_p_below);
    // F(h(y | x)) - F(h(y - 1 | x))
    vector[N2 - N1] z_between = z[N1 + 1:N2];
    array[N2 - N1] int at_between = step_at[N1 + 1:N2];
    vector[N2 - N1] log_p_between = log_F_difference(z_between, step, at_between, skew, tails);
    target += dot_product(weight[N1 + 1:N2], log_p_between);
  }
}
generated quantities {
  // The summary's rows, in the data's own units
  vector[linear_K] linear_beta = linear_coef ./ linear_divisor;
  // h where linear terms and offsets are zero, and other terms are average
  vector[1] threshold = threshold_basis * gamma + dot_product(linear_origin, linear_coef);
}
