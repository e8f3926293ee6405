// The weight of split intersection. lie_ekf_core/stochastic/intersection.py states it in NumPy.
#pragma once

#include "dense.hpp"

namespace lie_ekf {

constexpr double kOdds = 12, kTolerance = 0.005;

template <class Function>
double least(Function f) {
  const double ratio = (std::sqrt(5.0) - 1) / 2;
  double low = -kOdds, left = kOdds * (1 - 2 * ratio), right = -left, high = kOdds;
  double f_left = f(left), f_right = f(right);
  while (high - low > kTolerance)
    if (f_left < f_right) {
      high = right, right = left, f_right = f_left;
      f_left = f(left = high - ratio * (high - low));
    } else {
      low = left, left = right, f_left = f_right;
      f_right = f(right = low + ratio * (high - low));
    }
  return (low + high) / 2;
}

inline double intersection_weight(const View& joint, const View& shared, const Sparse& H,
                                  const View& HP, const View& R, const View& R_shared) {
  const int n = joint.rows, m = H.rows;
  Scratch P(n, n), B(n, m), S = copy_of(R), noise(m, m), seen(m, m), sum(m, m);
  const auto bound = [&](double growth) {
    for (int i = 0; i < n; ++i)
      for (int j = i; j < n; ++j) P[i][j] = joint[i][j] + growth * shared[i][j];
    return factorise(P);
  };
  bound(0);
  for (int i = 0; i < n; ++i)
    for (int k = 0; k < m; ++k) B[i][k] = HP[k][i];
  solve_lower(P, B);
  for (int i = n - 1; i >= 0; --i)  // Now B is the regression's transpose.
    for (int k = 0; k < m; ++k) {
      for (int j = i + 1; j < n; ++j) B[i][k] -= P[i][j] * B[j][k];
      B[i][k] /= P[i][i];
    }
  const Scratch DB = times(shared, B);
  for (int a = 0; a < m; ++a)
    for (int b = a; b < m; ++b) {
      for (int k = 0; k < H.size(); ++k) S[a][b] += HP[a][H.columns[k]] * H.column(k)[b];
      noise[a][b] = S[a][b];
      for (int i = 0; i < n; ++i) {
        noise[a][b] -= B[i][a] * HP[b][i];
        seen[a][b] += B[i][a] * DB[i][b];
      }
    }
  const double odds = least([&](double odds) {
    const double own = std::exp(-odds), other = 1 + std::exp(odds);
    const auto small = [&](const View& M, double growth) {
      for (int i = 0; i < m * m; ++i)
        sum.data[i] = M.data[i] + growth * seen.data[i] + other * R_shared.data[i];
      return factorise(sum);
    };
    return bound(own) + small(noise, 0) - small(S, own);
  });
  return 1 / (1 + std::exp(-odds));
}

}  // namespace lie_ekf
