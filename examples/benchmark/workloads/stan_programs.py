"""Workloads as Stan programs, for ``stanli``: Stan's NUTS from PyPI, with no compiler.

``PROGRAMS[name]`` is the source, and a function from the workload's ``arrays`` to Stan's data. The
parameters have the names and the parameterization of the Pyro model's sites.
"""

import numpy as np

_RADON = """
data { int N; array[N] int county; vector[N] floor_, y; }
parameters {
  real mu_alpha, mu_beta; real<lower=0> sigma_alpha, sigma_beta, sigma_y; vector[85] alpha, beta;
}
model {
  mu_alpha ~ normal(0, 10); mu_beta ~ normal(0, 10);
  sigma_alpha ~ std_normal(); sigma_beta ~ std_normal(); sigma_y ~ std_normal();
  alpha ~ normal(mu_alpha, sigma_alpha); beta ~ normal(mu_beta, sigma_beta);
  y ~ normal(alpha[county] + beta[county] .* floor_, sigma_y);
}"""

_SCHOOLS = """
data { vector[8] y, s; }
parameters { real mu; real<lower=0> tau; vector[8] offset_; }
model {
  mu ~ normal(0, 5); tau ~ cauchy(0, 5); offset_ ~ std_normal(); y ~ normal(mu + tau * offset_, s);
}"""

_LOGISTIC = """
data { int N, D; matrix[N, D] X; array[N] int y; }
parameters { vector[D] weights; }
model { weights ~ std_normal(); y ~ bernoulli_logit_glm(X, 0, weights); }"""

_ITEM_RESPONSE = """
data { int P, I; array[I, P] int y; }
parameters { real centre; real<lower=0> spread; vector[I] difficulty; vector[P] ability; }
model {
  centre ~ std_normal(); spread ~ std_normal(); difficulty ~ normal(centre, spread);
  ability ~ std_normal();
  for (i in 1:I) y[i] ~ bernoulli_logit(ability - difficulty[i]);
}"""

_VOLATILITY = """
data { int T; vector[T] y; }
parameters { vector[T] x; }
model {
  x[1] ~ normal(0, 0.15 / sqrt(1 - 0.98^2)); x[2:T] ~ normal(0.98 * x[1:(T - 1)], 0.15);
  y ~ normal(0, 0.65 * exp(x / 2));
}"""

_IRT = """
data { int I, P; array[I, P] int y; }
parameters {
  real<lower=0> sigma_theta, sigma_a, sigma_b; real mu_b; vector[P] theta; vector<lower=0>[I] a;
  vector[I] b;
}
model {
  sigma_theta ~ cauchy(0, 2); sigma_a ~ cauchy(0, 2); sigma_b ~ cauchy(0, 2); mu_b ~ normal(0, 5);
  theta ~ normal(0, sigma_theta); a ~ lognormal(0, sigma_a); b ~ normal(mu_b, sigma_b);
  for (i in 1:I) y[i] ~ bernoulli_logit(a[i] * (theta - b[i]));
}"""

_BYM2 = """
data { int N, E; array[E] int left, right; real scaling; vector[N] exposure; array[N] int y; }
parameters { real beta0; real<lower=0> sigma; real<lower=0, upper=1> rho; vector[N] theta, phi; }
model {
  beta0 ~ std_normal(); sigma ~ std_normal(); rho ~ beta(0.5, 0.5); theta ~ std_normal();
  target += -0.5 * dot_self(phi[left] - phi[right]); sum(phi) ~ normal(0, 0.001 * N);
  y ~ poisson_log(log(exposure) + beta0
                  + sigma * (sqrt(1 - rho) * theta + sqrt(rho / scaling) * phi));
}"""

_OVARIAN = """
data { int N, D; matrix[N, D] X; array[N] int y; }
parameters { real intercept; real<lower=0> tau, slab; vector<lower=0>[D] local_; vector[D] z; }
model {
  vector[D] scale = tau * local_;
  intercept ~ normal(0, 5); tau ~ cauchy(0, 10.0 / (D - 5) / sqrt(N)); slab ~ inv_gamma(50, 50);
  local_ ~ cauchy(0, 1); z ~ std_normal();
  y ~ bernoulli_logit_glm(X, intercept, z .* scale ./ sqrt(1 + square(scale) / (4 * slab)));
}"""

_CAPTURE = """
data { int N; array[N] int y; }
parameters { real<lower=0, upper=1> omega, mean_p; real<lower=0, upper=5> sigma; vector[N] z; }
model {
  z ~ std_normal();
  for (n in 1:N) {
    real exists = log(omega) + binomial_logit_lpmf(y[n] | 5, logit(mean_p) + sigma * z[n]);
    target += y[n] > 0 ? exists : log_sum_exp(exists, log1m(omega));
  }
}"""

_GROWTH = """
data { int N; array[N] int child; vector[N] age, y; }
parameters {
  real mu_height, mu_gain; real<lower=0> sigma_height, sigma_gain, sigma_y; vector[40] height, gain;
}
model {
  mu_height ~ normal(0, 200); mu_gain ~ normal(0, 200);
  sigma_height ~ normal(0, 50); sigma_gain ~ normal(0, 50); sigma_y ~ normal(0, 50);
  height ~ normal(mu_height, sigma_height); gain ~ normal(mu_gain, sigma_gain);
  y ~ normal(height[child] + gain[child] .* age, sigma_y);
}"""

_RATINGS = """
data { int N; array[N] int student, lecturer; vector[N] evening, y; }
parameters {
  real mean_, slope; real<lower=0> sd_student, sd_lecturer, sd_; vector[3000] leniency;
  vector[1000] quality;
}
model {
  mean_ ~ normal(0, 5); slope ~ normal(0, 5); sd_student ~ std_normal();
  sd_lecturer ~ std_normal(); sd_ ~ std_normal();
  leniency ~ normal(0, sd_student); quality ~ normal(0, sd_lecturer);
  y ~ normal(mean_ + slope * evening + leniency[student] + quality[lecturer], sd_);
}"""

_SLOPES = """
data { int N; array[N] int shop, y; matrix[N, 4] X; }
parameters {
  vector[4] mean_; vector<lower=0>[4] spread; cholesky_factor_corr[4] root; matrix[300, 4] z;
}
model {
  matrix[300, 4] b = z * diag_pre_multiply(spread, root)';
  mean_ ~ normal(0, 2); spread ~ std_normal(); root ~ lkj_corr_cholesky(2);
  to_vector(z) ~ std_normal();
  y ~ poisson_log_glm(X, rows_dot_product(b[shop], X), mean_);
}"""

_TREND = """
data { int N; vector[N] y; }
parameters {
  real<lower=0> sd_level, sd_slope, sd_; real first; vector[N] level_steps, slope_steps;
}
model {
  sd_level ~ normal(0, 0.5); sd_slope ~ normal(0, 0.05); sd_ ~ std_normal(); first ~ normal(0, 5);
  level_steps ~ std_normal(); slope_steps ~ std_normal();
  y ~ normal(first + cumulative_sum(cumulative_sum(sd_slope * slope_steps)
                                    + sd_level * level_steps), sd_);
}"""

_EXACT_GP = """
data { int N; matrix[N * N, 4] gaps; vector[N] y; }
parameters { real<lower=0> variance_, noise; vector<lower=0>[4] length; }
model {
  variance_ ~ lognormal(0, 1); noise ~ lognormal(-3, 1.5); length ~ lognormal(0, 1);
  matrix[N, N] K = to_matrix(variance_ * exp(-0.5 * (gaps * inv_square(length))), N, N);
  y ~ multi_normal_cholesky(rep_vector(0, N), cholesky_decompose(add_diag(K, noise + 1e-6)));
}"""

_LATENT_GP = """
data { int N; matrix[N, N] gaps; array[N] int y; }
parameters { real mean_; real<lower=0> spread, reach; vector[N] z; }
model {
  matrix[N, N] r = sqrt(3) / reach * gaps;
  mean_ ~ normal(0, 3); spread ~ std_normal(); reach ~ inv_gamma(4, 1); z ~ std_normal();
  y ~ poisson_log(mean_ + spread * (cholesky_decompose(add_diag((1 + r) .* exp(-r), 1e-6)) * z));
}"""

_NETWORK = """
data { int N; matrix[N, 4] X; vector[N] y; }
parameters {
  matrix[4, 16] w1; matrix[1, 16] b1, b2; matrix[16, 16] w2; matrix[16, 1] w3; real<lower=0> sd_;
}
model {
  to_vector(w1) ~ std_normal(); to_vector(w2) ~ std_normal(); to_vector(w3) ~ std_normal();
  to_vector(b1) ~ std_normal(); to_vector(b2) ~ std_normal(); sd_ ~ normal(0, 0.5);
  y ~ normal(tanh(tanh(X * w1 + rep_matrix(b1[1], N)) * w2 / 4 + rep_matrix(b2[1], N))
             * w3[:, 1] / 4, sd_);
}"""

_FACTORS = """
data { int N, D; matrix[N, D] y; }
parameters { matrix[3, D] loadings; matrix[N, 3] scores; vector<lower=0>[D] sd_; }
model {
  to_vector(loadings) ~ std_normal(); to_vector(scores) ~ std_normal(); sd_ ~ std_normal();
  for (d in 1:D) y[:, d] ~ normal(scores * loadings[:, d], sd_[d]);
}"""

_PRICES = """
data { int T; vector[T] y; }
parameters { real<lower=0> step_, tails; vector[T] x; }
model {
  step_ ~ exponential(10); tails ~ gamma(2, 0.1);
  x[1] ~ normal(0, 2); x[2:T] ~ normal(x[1:(T - 1)], step_);
  y ~ student_t(tails, 0, exp(x));
}"""

_COX = """
data { int N; matrix[N, N] L; array[N] int y; }
parameters { vector[N] x; }
model {
  x ~ multi_normal_cholesky(rep_vector(0, N), L);
  y ~ poisson_log(x + (log(126) - 0.955 - log(N)));
}"""

_PILOTS = """
data { int N; array[N] int group, scenario; vector[N] y; }
parameters {
  real mu_a, mu_b; real<lower=0, upper=100> sigma_a, sigma_b, sigma_y; vector[5] a; vector[8] b;
}
model {
  mu_a ~ std_normal(); mu_b ~ std_normal(); a ~ normal(10 * mu_a, sigma_a);
  b ~ normal(10 * mu_b, sigma_b);
  y ~ normal(a[group] + b[scenario], sigma_y);
}"""

_DRIVERS = """
data { int N; array[N] int month; vector[N] petrol, law, y; }
parameters {
  real<lower=0> sigma_level, sigma_y; real beta_petrol, beta_law; vector[11] season;
  vector[N] level;
}
model {
  vector[12] by_month = append_row(season, -sum(season));
  sigma_level ~ student_t(4, 0, 1); sigma_y ~ student_t(4, 0, 1);
  beta_petrol ~ normal(0, 10); beta_law ~ normal(0, 10); season ~ std_normal();
  level[1] ~ normal(0, 10); level[2:N] ~ normal(level[1:(N - 1)], sigma_level);
  y ~ normal(level + by_month[month] + beta_petrol * petrol + beta_law * law, sigma_y);
}"""

_LOTKA_VOLTERRA = """
functions {
  vector slope(vector z, vector growth, vector meeting) {
    return z .* (growth + meeting .* reverse(z));
  }
}
data { int N; array[N] vector[2] log_y; }
parameters { vector<lower=0>[2] rate, coupling, start, sigma; }
model {
  vector[2] growth = [rate[1], -rate[2]]', meeting = [-coupling[1], coupling[2]]', z = start;
  rate ~ normal(1, 0.5); coupling ~ normal(0.05, 0.05); start ~ lognormal(log(10), 1);
  sigma ~ lognormal(-1, 1);
  log_y[1] ~ normal(log(z), sigma);
  for (n in 2:N) {
    vector[2] k1 = slope(z, growth, meeting);
    vector[2] k2 = slope(z + k1 / 2, growth, meeting);
    vector[2] k3 = slope(z + k2 / 2, growth, meeting);
    z = z + (k1 + 2 * (k2 + k3) + slope(z + k3, growth, meeting)) / 6;
    log_y[n] ~ normal(log(z), sigma);
  }
}"""

_SPARSE_GP = """
data { int N, D; matrix[N * N, D] gaps; vector[N] y; }
parameters {
  real<lower=0> variance_, noise; real mean_; real<lower=0> shrinkage; vector<lower=0>[D] relevance;
}
model {
  vector[N * N] r = sqrt(5 * (gaps * (shrinkage * relevance)) + 1e-12);
  matrix[N, N] K = to_matrix(variance_ * (1 + r + square(r) / 3) .* exp(-r), N, N);
  variance_ ~ gamma(2, 0.15); noise ~ gamma(0.9, 10); mean_ ~ std_normal();
  shrinkage ~ cauchy(0, 0.1); relevance ~ cauchy(0, 1);
  y ~ multi_normal_cholesky(rep_vector(mean_, N), cholesky_decompose(add_diag(K, noise + 1e-4)));
}"""

_SURVEY = """
data { int N; array[N] int region, age, y; vector[N] is_urban; }
parameters { real mean_, urban; real<lower=0> spread; vector[50] by_region; vector[8] by_age; }
model {
  mean_ ~ normal(0, 2); urban ~ normal(0, 2); spread ~ std_normal();
  by_region ~ normal(0, spread); by_age ~ std_normal();
  y ~ bernoulli_logit(mean_ + urban * is_urban + by_region[region] + by_age[age]);
}"""

_BIG_LINEAR = """
data { int N, D; matrix[N, D] X; vector[N] y; }
parameters { real<lower=0> sd_; vector[D] weights; }
model { sd_ ~ normal(0, 2); weights ~ std_normal(); y ~ normal_id_glm(X, 0, weights, sd_); }"""


def _grid(scale_tril, y):
    return {"N": len(y), "L": scale_tril, "y": y.astype(int)}


def _people(region, age, is_urban, y):
    kinds = {"region": region + 1, "age": age + 1, "is_urban": is_urban}
    return kinds | {"N": len(y), "y": y.astype(int)}


def _design(X, y):
    return {"N": len(y), "D": X.shape[1], "X": X, "y": y.astype(int)}


def _graph(left, right, scaling, exposure, y):
    edges = {"E": len(left), "left": left + 1, "right": right + 1}
    return edges | {
        "N": len(y),
        "scaling": float(scaling),
        "exposure": exposure,
        "y": y.astype(int),
    }


PROGRAMS = {
    "schools": (_SCHOOLS, lambda y, sd: {"y": y, "s": sd}),
    "logistic": (_LOGISTIC, _design),
    "item_response": (
        _ITEM_RESPONSE,
        lambda y: {"P": y.shape[0], "I": y.shape[1], "y": y.T.astype(int)},
    ),
    "volatility": (_VOLATILITY, lambda y: {"T": len(y), "y": y}),
    "radon": (
        _RADON,
        lambda county, floor, y: {"N": len(y), "county": county + 1, "floor_": floor, "y": y},
    ),
    "growth": (
        _GROWTH,
        lambda child, age, y: {"N": len(y), "child": child + 1, "age": age, "y": y},
    ),
    "irt_2pl": (_IRT, lambda y: {"I": y.shape[0], "P": y.shape[1], "y": y.astype(int)}),
    "bym2": (_BYM2, _graph),
    "ovarian": (_OVARIAN, _design),
    "capture": (_CAPTURE, lambda y: {"N": len(y), "y": y.astype(int)}),
    "big_logistic": (_LOGISTIC, _design),
    "ratings": (
        _RATINGS,
        lambda s, t, evening, y: {
            "N": len(y),
            "student": s + 1,
            "lecturer": t + 1,
            "evening": evening,
            "y": y,
        },
    ),
    "slopes": (
        _SLOPES,
        lambda shop, X, y: {"N": len(y), "shop": shop + 1, "X": X, "y": y.astype(int)},
    ),
    "wide_horseshoe": (_OVARIAN, _design),
    "trend": (_TREND, lambda y: {"N": len(y), "y": y}),
    "exact_gp": (_EXACT_GP, lambda gaps, _, y: {"N": len(y), "gaps": gaps.reshape(-1, 4), "y": y}),
    "latent_gp": (_LATENT_GP, lambda gaps, _, y: {"N": len(y), "gaps": gaps, "y": y.astype(int)}),
    "network": (_NETWORK, lambda X, y: {"N": len(y), "X": X, "y": y}),
    "factors": (_FACTORS, lambda y: {"N": y.shape[0], "D": y.shape[1], "y": y}),
    "prices": (_PRICES, lambda y: {"T": len(y), "y": y}),
    "cox32": (_COX, _grid),
    "cox64": (_COX, _grid),
    "pilots": (_PILOTS, lambda g, s, y: {"N": len(y), "group": g + 1, "scenario": s + 1, "y": y}),
    "drivers": (
        _DRIVERS,
        lambda m, petrol, law, y: {
            "N": len(y),
            "month": m + 1,
            "petrol": petrol,
            "law": law,
            "y": y,
        },
    ),
    "lotka_volterra": (_LOTKA_VOLTERRA, lambda y: {"N": len(y), "log_y": np.log(y)}),
    "sparse_gp": (
        _SPARSE_GP,
        lambda gaps, _, y: {"N": len(y), "D": 20, "gaps": gaps.reshape(-1, 20), "y": y},
    ),
    "survey": (_SURVEY, _people),
    "big_linear": (_BIG_LINEAR, lambda X, y: {"N": len(y), "D": X.shape[1], "X": X, "y": y}),
}
