// A Bayesian ordinal transformation model, written by stanbdctm
//   party ~ age + education
// P(Y <= y | x) = F(h(y | x)), where F is standard normal and
// h(y | x) = a(y)' gamma - eta(x).
// This program is written for speed. For one to read, with the same posterior, see
// model.program("plain") in Python, or stanbdctm --style plain.
functions {
  // log Phi(z). Below -30, where erfc would underflow, the asymptotic series takes over.
  vector log_Phi(vector z) {
    vector[rows(z)] margin = z + 30;
    vector[rows(z)] beyond = 0.5 * (abs(margin) - margin);
    return log(erfc((z + beyond) / -sqrt2()) ./ (2 + beyond / 15))
           - beyond .* (30 + beyond / 2) + (1.0 / 900 - inv(square(30 + beyond)));
  }
  vector log_F(vector z) {
    return log_Phi(z);
  }
  // log(F(z) - F(z - step[at])). Rows share few steps, whose functions are taken once.
  vector log_F_difference(vector z, vector step, array[] int at) {
    // Reflected into the lower tail, where the difference keeps its digits
    vector[rows(z)] half = (0.5 * step)[at];
    vector[rows(z)] distance = abs(z - half);
    vector[rows(z)] upper_end = half - distance;
    vector[rows(z)] lower_end = upper_end - step[at];
    vector[rows(z)] near = log_Phi(upper_end);
    return near + log(-expm1(log_Phi(lower_end) - near));
  }
  vector log_one_minus_F(vector z) {
    vector[rows(z)] reflected = -z;
    return log_Phi(reflected);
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
  int<lower=0, upper=1> prior_only;

  // The baseline a(y)' gamma: a(y) is an indicator, so gamma holds the thresholds
  int<lower=1> D;
  int<lower=1, upper=D> anchor;  // the middle threshold, which is the intercept
  vector<lower=0>[D - 1] spacing;  // the gaps that make all categories equally likely

  // education + age: standardized columns
  int<lower=1> linear_K;
  vector<lower=0>[linear_K] linear_divisor;  // what each was divided by
  vector[linear_K] linear_origin;  // and what centring took from it
  matrix[N, linear_K] linear_X;
}
transformed data {
  {
    vector[N] kind;
    for (n in 1:N) kind[n] = y[n] > D ? (y[n] > 1 ? 3 : 0) : y[n] > 1 ? 2 : 1;
    vector[N] stated = append_row(append_row(rep_vector(0, N0), rep_vector(1, N1 - N0)),
        append_row(rep_vector(2, N2 - N1), rep_vector(3, N - N2)));
    if (dot_self(kind - stated) > 0) reject("The rows are not sorted by kind.");
  }

  array[N] int at;  // the place in gamma of the outcome at which a row needs h
  for (n in 1:N) {
    int to = n > N2 ? y[n] - 1 : y[n];
    at[n] = to;
  }
  array[N] int step_at;
  for (n in 1:N) step_at[n] = max(at[n] - 1, 1);
}
parameters {
  vector[D - 1] log_gap;
  real intercept;  // the middle threshold, at average covariates
  vector[linear_K] linear_coef;
}
transformed parameters {
  // The monotone reparameterization: gamma sums exponentiated increments, the gaps
  vector[D - 1] gap = spacing .* exp(log_gap);
  vector[D] gamma = cumulative_sum(append_row(0, gap));
  gamma += intercept - gamma[anchor];
}
model {
  intercept ~ student_t(7, 0, 2.5);
  log_gap ~ normal(0, 1.5);
  linear_coef ~ student_t(7, 0, 2.5);

  if (!prior_only) {
    vector[D] h_Y = gamma;  // a(y)' gamma
    vector[D - 1] step = gap;  // h(y) - h(y - 1)
    vector[N] eta = linear_X * linear_coef;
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
    // 1 - F(h(y - 1 | x))
    vector[N - N2] z_above = z[N2 + 1:N];
    vector[N - N2] log_p_above = log_one_minus_F(z_above);
    target += dot_product(weight[N2 + 1:N], log_p_above);
  }
}
generated quantities {
  // The summary's rows, in the data's own units
  vector[linear_K] linear_beta = linear_coef ./ linear_divisor;
  // h where linear terms and offsets are zero, and other terms are average
  vector[D] threshold = gamma + dot_product(linear_origin, linear_coef);
}
