// Dense work on a state of blocks, in place. lie_ekf_core/kernel/dense.py states each in NumPy.
#pragma once

#include <algorithm>
#include <vector>

#include "lie.hpp"

// These loops gain threefold from wide registers, which a build for any x86 may not assume.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define LIE_EKF_WIDE __attribute__((target_clones("fma", "default")))
#else
#define LIE_EKF_WIDE
#endif

namespace lie_ekf {

// A row-major matrix that belongs to the caller.
struct View {
  double* data;
  int rows, columns;
  double* operator[](int row) const { return data + std::ptrdiff_t{row} * columns; }
};

struct Scratch : View {
  std::vector<double> values;
  Scratch(int rows, int columns) : View{nullptr, rows, columns}, values(rows * columns) {
    data = values.data();
  }
};

inline Scratch copy_of(const View& M) {
  Scratch copy(M.rows, M.columns);
  std::copy_n(M.data, M.rows * M.columns, copy.data);
  return copy;
}

// The upper triangle of a symmetric matrix becomes L^T, with M = L L^T. Gives log det M.
LIE_EKF_WIDE inline double factorise_or_nan(const View& M) {
  double log_determinant = 0;
  for (int i = 0; i < M.rows; ++i) {
    double* __restrict row = M[i];
    if (!(row[i] > 0)) return std::nan("");
    log_determinant += std::log(row[i]);
    const double scale = 1 / std::sqrt(row[i]);
    for (int j = i; j < M.rows; ++j) row[j] *= scale;
    for (int k = i + 1; k < M.rows; ++k)
      for (int j = k; j < M.rows; ++j) M[k][j] -= row[k] * row[j];
  }
  return log_determinant;
}

// An exception can't pass through a function that is compiled twice.
inline double factorise(const View& M) {
  const double log_determinant = factorise_or_nan(M);
  if (std::isnan(log_determinant)) throw NumericalError("a covariance is not positive definite");
  return log_determinant;
}

// B = L^-1 B, for a matrix that has been through `factorise`.
inline void solve_lower(const View& factor, const View& B) {
  for (int i = 0; i < B.rows; ++i)
    for (int j = 0; j < B.columns; ++j) {
      for (int k = 0; k < i; ++k) B[i][j] -= factor[k][i] * B[k][j];
      B[i][j] /= factor[i][i];
    }
}

// out[:width] += sum over k of factors[k stride] rows[k][:width], passing over zero factors.
LIE_EKF_WIDE inline void add_rows(double* __restrict out, int width, const double* factors,
                                  int stride, const View& rows) {
  const double* r[3];
  double f[3];
  int count = 0;
  for (int k = 0; k < rows.rows; ++k) {
    if ((f[count] = factors[k * stride]) == 0) continue;
    r[count] = rows[k];
    if (++count < 3) continue;
    for (int j = 0; j < width; ++j) out[j] += f[0] * r[0][j] + f[1] * r[1][j] + f[2] * r[2][j];
    count = 0;
  }
  while (count--)
    for (int j = 0; j < width; ++j) out[j] += f[count] * r[count][j];
}

// Makes the square part symmetric again, after these rows have changed.
inline void mirror_rows(const View& M, int start, int count) {
  for (int i = start; i < start + count; ++i)
    for (int j = 0; j < M.rows; ++j)
      if (j < start || j > i) M[j][i] = M[i][j];
}

// M = F M F^T on the states from `start`, and F M in the columns beyond the square part.
inline void transform(const View& M, int start, const View& F) {
  const int d = F.rows;
  Scratch old(d, M.columns), corner(d, d);
  std::copy_n(M[start], d * M.columns, old.data);
  std::fill_n(M[start], d * M.columns, 0.0);
  for (int i = 0; i < d; ++i) add_rows(M[start + i], M.columns, F[i], 1, old);
  for (int i = 0; i < d; ++i) {
    for (int j = 0; j < d; ++j)
      for (int k = 0; k < d; ++k) corner[i][j] += M[start + i][start + k] * F[j][k];
    std::copy_n(corner[i], d, M[start + i] + start);
  }
  mirror_rows(M, start, d);
}

// HP = H times the whole covariance, whose considered corner is the identity.
inline void project(const View& joint, const View& H, const View& HP) {
  const int n = joint.rows;
  for (int i = 0; i < H.rows; ++i) {
    std::fill_n(HP[i], HP.columns, 0.0);
    add_rows(HP[i], HP.columns, H[i], 1, joint);
    for (int c = n; c < H.columns; ++c)
      if (const double h = H[i][c]; h != 0) {
        for (int j = 0; j < n; ++j) HP[i][j] += h * joint[j][c];
        HP[i][c] += h;
      }
  }
}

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

// What a filter did to the block at `start`, done to the whole state.
inline void absorb(const View& joint, int start, const View& P, const View& Phi, const View& Psi,
                   const double* free) {
  const int n = joint.rows, d = P.rows, width = joint.columns;
  Scratch old(d, width), row(1, width);
  std::copy_n(joint[start], d * width, old.data);
  if (n > d) {
    const Scratch A = thin_root(Psi);
    Scratch G(A.rows, width);
    for (int k = 0; k < A.rows; ++k) add_rows(G[k], width, A[k], 1, old);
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

}  // namespace lie_ekf
