// What moves a whole state of blocks. lie_ekf_core/kernel/dense.py states each in NumPy.
#pragma once

#include "joint.hpp"
#include "motion.hpp"

namespace lie_ekf {

struct Run {
  int at, start, dim, curved;
};

struct Whole {
  double* x;
  View joint;
  std::optional<View> shared;
  const double* free;
  std::vector<Run> layout;
};

// joint -= G^T G, but between states that are held or considered.
inline void subtract_gram(const View& joint, const View& G, const double* free) {
  const int n = joint.rows;
  Scratch minus(G.rows, n);
  for (int k = 0; k < G.rows; ++k)
    for (int i = 0; i < n; ++i) minus[k][i] = -G[k][i];
  for (int i = 0; i < n; ++i)
    if (free[i] != 0) add_rows(joint[i], joint.columns, minus.data + i, n, G);
  for (int i = 0; i < n; ++i)
    for (int j = 0; j < i; ++j)
      if (free[i] != 0) joint[j][i] = joint[i][j];
      else joint[i][j] = joint[j][i];
}

// Rows A with A^T A = Psi, as few as its rank: a Cholesky factor that passes over empty pivots.
inline Scratch thin_root(const View& Psi) {
  const int d = Psi.rows;
  Scratch A(d, d);
  std::vector<double> left(d, 1.0);  // The share of each variance that the rows so far leave.
  for (A.rows = 0; A.rows < d; ++A.rows) {
    int pivot = 0;
    for (int i = 0; i < d; ++i) {
      if (!(Psi[i][i] > 0)) left[i] = 0;
      if (left[i] > left[pivot]) pivot = i;
    }
    if (left[pivot] < 1e-13) break;
    double* row = A[A.rows];
    std::copy_n(Psi[pivot], d, row);
    for (int k = 0; k < A.rows; ++k)
      for (int j = 0; j < d; ++j) row[j] -= A[k][pivot] * A[k][j];
    const double scale = 1 / std::sqrt(left[pivot] * Psi[pivot][pivot]);
    for (int j = 0; j < d; ++j) {
      row[j] = left[j] > 0 ? row[j] * scale : 0;
      if (left[j] > 0) left[j] -= row[j] * row[j] / Psi[j][j];
    }
    left[pivot] = 0;
  }
  return A;
}

// What a filter did to the block at `start`, done to the whole covariance.
inline void absorb_covariance(const View& joint, int start, const View& P, const View& Phi,
                              const View& Psi, const double* free) {
  const int n = joint.rows, d = P.rows, width = joint.columns;
  Scratch old(d, width), row(1, width);
  std::copy_n(joint[start], d * width, old.data);
  if (n > d) {
    const Scratch G = times(thin_root(Psi), old);
    std::vector<double> others(free, free + n);
    std::fill_n(others.begin() + start, d, 0.0);
    subtract_gram(joint, G, others.data());
  }
  for (int i = 0; i < d; ++i) {
    std::fill_n(row.data, width, 0.0);
    add_rows(row.data, width, Phi[i], 1, old);
    std::copy_n(P[i], d, row.data + start);
    for (int j = 0; j < width; ++j) {
      const bool changes = free[start + i] != 0 || (j < n && free[j] != 0);
      joint[start + i][j] = changes ? row.data[j] : old[i][j];
    }
  }
  mirror_rows(joint, start, d);
}

// D += A^T B + B^T A, for B = C + M A / 2.
inline void add_symmetric(const View& D, const View& A, const View& M, const View& C) {
  const int n = D.rows;
  Scratch B = times(M, A), half(n, n);
  for (int i = 0; i < B.rows * n; ++i) B.data[i] = C.data[i] + B.data[i] / 2;
  for (int i = 0; i < n; ++i) add_rows(half[i], n, A.data + i, n, B);
  for (int i = 0; i < n; ++i)
    for (int j = 0; j < n; ++j) D[i][j] += half[i][j] + half[j][i];
}

// Moves the mean by a tangent, and the covariances into its new frame.
inline void correct(const Whole& whole, const double* correction) {
  for (const auto [at, start, dim, curved] : whole.layout) {
    const double* step = correction + start;
    if (!curved) {
      for (int i = 0; i < dim; ++i) whole.x[at + i] += step[i];
    } else if (std::any_of(step, step + dim, [](double value) { return value != 0; })) {
      Matrix<9, 9> reset = retract(whole.x + at, step, dim);
      transform(whole.joint, start, {reset.data(), 9, 9});
      if (whole.shared) transform(*whole.shared, start, {reset.data(), 9, 9});
    }
  }
}

inline void update(const Whole& whole, const View& H, const View& HP, const View& whiten,
                   const std::optional<View>& R_shared, const double* correction) {
  const int n = whole.joint.rows, m = H.rows;
  const Scratch G = times(whiten, HP);
  subtract_gram(whole.joint, G, whole.free);
  if (whole.shared) {
    const Scratch HD = times(H, *whole.shared);
    Scratch minus_K_t(m, n), middle = R_shared ? copy_of(*R_shared) : Scratch(m, m);
    for (int a = 0; a < m; ++a)
      for (int b = 0; b < m; ++b)
        for (int j = 0; j < n; ++j) {
          minus_K_t[a][j] -= whiten[b][a] * G[b][j] * whole.free[j];
          middle[a][b] += HD[a][j] * H[b][j];
        }
    add_symmetric(*whole.shared, minus_K_t, middle, HD);
  }
  correct(whole, correction);
}

// As filter.Progress; `mean` has `size` numbers.
struct Progress {
  const double* mean;
  int size;
  View P, Phi, Psi;
  const double* theta;
};

inline void absorb(const Whole& whole, int at, int start, const Progress& progress) {
  const auto& [mean, size, P, Phi, Psi, theta] = progress;
  const int n = whole.joint.rows, d = P.rows;
  const View rows{whole.joint[start], d, whole.joint.columns};
  std::vector<double> correction(n, 0.0);
  add_rows(correction.data(), n, theta, 1, rows);
  for (int j = 0; j < n; ++j) correction[j] *= whole.free[j];
  std::fill_n(correction.begin() + start, d, 0.0);
  if (whole.shared) {
    const View shared_rows{(*whole.shared)[start], d, n};
    Scratch E_t(d, n), corner(d, d);
    for (int i = 0; i < d; ++i) {
      if (n > d) add_rows(E_t[i], n, Psi[i], 1, rows);
      for (int j = 0; j < d; ++j) E_t[i][start + j] = (i == j) - Phi[j][i];
      for (int j = 0; j < n; ++j) E_t[i][j] *= -whole.free[j];
      std::copy_n(shared_rows[i] + start, d, corner[i]);
    }
    add_symmetric(*whole.shared, E_t, corner, shared_rows);
  }
  absorb_covariance(whole.joint, start, P, Phi, Psi, whole.free);
  for (int i = 0, surplus = size - d; i < size; ++i)
    if (i < surplus || whole.free[start + i - surplus] != 0) whole.x[at + i] = mean[i];
  correct(whole, correction.data());
}

}  // namespace lie_ekf
