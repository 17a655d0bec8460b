// The model of common.py.
transformed data {
  array[2] vector[3] centres = {[1, 2, 3]', [11, 12, 13]'};
}
parameters {
  real<lower=0> scale;
  simplex[3] share;
  cholesky_factor_corr[3] factor;
  array[2] vector[3] a;
}
model {
  scale ~ gamma(9, 6);
  share ~ dirichlet([5, 3, 2]);
  factor ~ lkj_corr_cholesky(4);
  for (i in 1:2) a[i] ~ normal(centres[i], scale);
  2 ~ poisson(scale);
}
generated quantities {
  matrix[3, 3] corr = multiply_lower_tri_self_transpose(factor);
  real predicted = normal_rng(3, scale);
  tuple(real, vector[2]) pair = (scale, a[2, 1:2]);
  complex z = to_complex(a[1, 1], a[2, 3]);
}
