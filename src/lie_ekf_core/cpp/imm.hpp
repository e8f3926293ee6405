// One step of a bank of Kalman filters. lie_ekf_core/kernel/imm.py states it in NumPy.
#pragma once

#include "joint.hpp"

namespace lie_ekf {

constexpr double kDegreesOfFreedom = 20, kLeastProbability = 1e-20, kKnown = 1e-14, kHeldGate = 6;

// `P` has the modes' covariances one below the other.
struct Bank {
  View x, P;
  double* probability;
  View covariance(int mode) const { return {P[mode * x.columns], x.columns, x.columns}; }
};
struct Modes {
  View switches, tolerance, kept, walk;
};
struct Observation {
  const double* z;
  View H, R;
};

// P += factor a a^T.
LIE_EKF_WIDE inline void add_outer(const View& P, double factor, const double* __restrict a) {
  for (int i = 0; i < P.rows; ++i)
    if (const double f = factor * a[i]; f != 0)
      for (int j = 0; j < P.columns; ++j) P[i][j] += f * a[j];
}

// P += share (other + apart apart^T), on the states that P has.
LIE_EKF_WIDE inline void add_share(const View& P, double share, const View& other,
                                   const double* __restrict apart) {
  for (int i = 0; i < P.rows; ++i) {
    double* __restrict row = P[i];
    const double *from = other[i], f = apart[i];
    for (int j = 0; j < P.columns; ++j) row[j] += share * (from[j] + f * apart[j]);
  }
}

inline void mix(const Bank& old, const Modes& modes, const Bank& bank) {
  const int count = bank.x.rows, n = bank.x.columns;
  Scratch flow(count, count), apart(1, n);
  for (int i = 0; i < count; ++i) {
    const View P = old.covariance(i);
    flow[i][i] = old.probability[i];
    for (int j = 0; j < count; ++j) {
      if (modes.switches[i][j] == 0) continue;
      double distance = 0;
      for (int k = 0; k < n; ++k)
        if (const double tolerance = modes.tolerance[j][k]; tolerance > 0)
          distance += old.x[i][k] * old.x[i][k] / (P[k][k] + tolerance * tolerance);
      flow[i][j] = old.probability[i] * modes.switches[i][j] * std::exp(-distance / 2);
      flow[i][i] -= flow[i][j];
    }
  }
  std::fill_n(bank.x.data, count * n, 0.0);
  std::fill_n(bank.P.data, count * n * n, 0.0);
  for (int j = 0; j < count; ++j) {
    double& total = bank.probability[j] = 0;
    for (int i = 0; i < count; ++i) total += flow[i][j];
    for (int i = 0; i < count; ++i) flow[i][j] /= total;
    add_rows(bank.x[j], n, flow.data + j, count, old.x);
    for (int i = 0; i < count; ++i) {
      if (flow[i][j] < 1e-14) continue;
      for (int k = 0; k < n; ++k) apart.data[k] = old.x[i][k] - bank.x[j][k];
      add_share(bank.covariance(j), flow[i][j], old.covariance(i), apart.data);
    }
  }
}

// Holds states at zero, and lets the others fade and walk. Gives the squared distance to zero.
inline double apply_mode(double* x, const View& P, const Modes& modes, int mode, double* column) {
  const int n = P.rows;
  double distance = 0;
  for (int k = 0; k < n; ++k) {
    if (!(modes.tolerance[mode][k] > 0)) continue;
    if (P[k][k] == 0 && x[k] == 0) continue;
    if (const double variance = P[k][k], error = x[k]; variance > kKnown) {
      distance += error * error / variance;
      std::copy_n(P[k], n, column);
      for (int i = 0; i < n; ++i) x[i] -= column[i] / variance * error;
      add_outer(P, -1 / variance, column);
    }
    x[k] = 0;
    for (int i = 0; i < n; ++i) P[k][i] = P[i][k] = 0;
  }
  for (int k = 0; k < n; ++k) {
    if (const double kept = modes.kept[mode][k]; kept != 1) {
      x[k] *= kept;
      for (int i = 0; i < n; ++i) P[k][i] *= kept, P[i][k] *= kept;
    }
    P[k][k] += modes.walk[mode][k];
  }
  return distance;
}

// The rows of a matrix as lists of what is not zero: one model serves every mode.
struct Sparse {
  std::vector<int> starts{0}, columns;
  std::vector<double> values;

  // With `rows`, those of an identity are left out, and the others' numbers are put there.
  explicit Sparse(const View& M, std::vector<int>* rows = nullptr) {
    for (int i = 0; i < M.rows; ++i) {
      for (int k = 0; k < M.columns; ++k)
        if (M[i][k] != 0) columns.push_back(k), values.push_back(M[i][k]);
      if (rows && int(columns.size()) == starts.back() + 1 && M[i][i] == 1) {
        columns.pop_back(), values.pop_back();
        continue;
      }
      starts.push_back(columns.size());
      if (rows) rows->push_back(i);
    }
  }
  double dot(int row, const double* vector) const {
    double sum = 0;
    for (int k = starts[row]; k < starts[row + 1]; ++k) sum += values[k] * vector[columns[k]];
    return sum;
  }
};

// out = row `row` of A B.
LIE_EKF_WIDE inline void sparse_row(const Sparse& A, int row, const View& B,
                                    double* __restrict out) {
  const int width = B.columns, end = A.starts[row + 1];
  std::fill_n(out, width, 0.0);
  int k = A.starts[row];
  for (; k + 2 < end; k += 3) {
    const double *a = B[A.columns[k]], *b = B[A.columns[k + 1]], *c = B[A.columns[k + 2]];
    const double f = A.values[k], g = A.values[k + 1], h = A.values[k + 2];
    for (int j = 0; j < width; ++j) out[j] += f * a[j] + g * b[j] + h * c[j];
  }
  for (; k < end; ++k) {
    const double *a = B[A.columns[k]], f = A.values[k];
    for (int j = 0; j < width; ++j) out[j] += f * a[j];
  }
}

// `rows` are those of F that are not the identity's; `FP` has room for as many.
LIE_EKF_WIDE inline void propagate(double* x, const View& P, const Sparse& F, const std::vector<int>& rows,
                      const double* shift, const View& Q, const View& FP, double* moved) {
  const int n = P.rows, count = static_cast<int>(rows.size());
  for (int a = 0; a < count; ++a) sparse_row(F, a, P, FP[a]), moved[a] = F.dot(a, x);
  for (int a = 0; a < count; ++a) {
    x[rows[a]] = moved[a];
    for (int j = 0; j < n; ++j) P[rows[a]][j] = P[j][rows[a]] = FP[a][j];
  }
  for (int a = 0; a < count; ++a)
    for (int b = 0; b <= a; ++b) P[rows[a]][rows[b]] = P[rows[b]][rows[a]] = F.dot(b, FP[a]);
  for (int i = 0; i < n; ++i) x[i] += shift[i];
  for (int i = 0; i < n * n; ++i) P.data[i] += Q.data[i];
}

// Gives the logarithm of the likelihood, but for a constant; NaN if there is none. `G` and `S` are
// room to work in.
LIE_EKF_WIDE inline double observe(double* x, const View& P, const Observation& seen, const Sparse& H,
                      const View& G, const View& S, double* white) {
  const int n = P.rows, m = S.rows;
  for (int i = 0; i < m; ++i) {
    sparse_row(H, i, P, G[i]);
    for (int j = i; j < m; ++j) S[i][j] = seen.R[i][j] + H.dot(j, G[i]);
  }
  const double log_determinant = factorise_or_nan(S);
  double distance = 0;
  for (int i = 0; i < m; ++i) {
    white[i] = seen.z[i] - H.dot(i, x);
    for (int k = 0; k < i; ++k) {
      const double f = S[k][i];
      white[i] -= f * white[k];
      for (int j = 0; j < n; ++j) G[i][j] -= f * G[k][j];
    }
    const double scale = 1 / S[i][i];
    for (int j = 0; j < n; ++j) G[i][j] *= scale;
    white[i] *= scale;
    distance += white[i] * white[i];
  }
  const double weight = std::min((kDegreesOfFreedom + m) / (kDegreesOfFreedom + distance), 1.0);
  for (int i = 0; i < m; ++i) white[i] *= weight;
  add_rows(x, n, white, 1, G);
  for (int i = 0; i < n; ++i) {
    for (int k = 0; k < m; ++k) white[k] = -weight * G[k][i];
    add_rows(P[i], n, white, 1, G);
  }
  const double tail = (kDegreesOfFreedom + m) * std::log1p(distance / kDegreesOfFreedom);
  return -(log_determinant + tail) / 2;
}

inline void imm_step(const Bank& old, const Modes& modes, const View& F, const double* shift,
                     const View& Q, const std::vector<Observation>& observations,
                     const Bank& bank) {
  const int count = bank.x.rows, n = bank.x.columns;
  mix(old, modes, bank);
  std::vector<int> rows;
  const Sparse sparse_F(F, &rows);
  std::vector<Sparse> sparse_H;
  int most = n;
  for (const Observation& seen : observations) {
    sparse_H.emplace_back(seen.H);
    most = std::max(most, seen.H.rows);
  }
  Scratch room(most, n), square(most, most), column(1, most), score(1, count);
  for (int mode = 0; mode < count; ++mode) {
    double* x = bank.x[mode];
    const View P = bank.covariance(mode);
    const double distance = apply_mode(x, P, modes, mode, column.data);
    propagate(x, P, sparse_F, rows, shift, Q, room, column.data);
    score.data[mode] = std::log(bank.probability[mode]) - std::max(distance - kHeldGate, 0.0) / 2;
    for (std::size_t i = 0; i < observations.size(); ++i) {
      const int m = observations[i].H.rows;
      score.data[mode] += observe(x, P, observations[i], sparse_H[i], {room.data, m, n},
                                  {square.data, m, m}, column.data);
    }
    if (std::isnan(score.data[mode])) throw NumericalError("a covariance is not positive definite");
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < i; ++j) P[j][i] = P[i][j];
  }
  const double best = *std::max_element(score.data, score.data + count);
  double total = 0;
  for (int i = 0; i < count; ++i) total += bank.probability[i] = std::exp(score.data[i] - best);
  for (int i = 0; i < count; ++i)
    bank.probability[i] = std::max(bank.probability[i] / total, kLeastProbability);
}

}  // namespace lie_ekf
