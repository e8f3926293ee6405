// Dense arithmetic on the joint covariance of a state of blocks, in place.
#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "lie.hpp"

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
  double log_determinant = 0, pivots = 1;
  for (int i = 0; i < M.rows; ++i) {
    double* __restrict row = M[i];
    if (!(row[i] > 0)) return std::nan("");
    pivots *= row[i];  // A logarithm costs as much as a row, so it waits until the range runs out.
    if (pivots < 1e-100 || pivots > 1e100) log_determinant += std::log(std::exchange(pivots, 1));
    const double scale = 1 / std::sqrt(row[i]);
    for (int j = i; j < M.rows; ++j) row[j] *= scale;
    for (int k = i + 1; k < M.rows; ++k)
      for (int j = k; j < M.rows; ++j) M[k][j] -= row[k] * row[j];
  }
  return log_determinant + std::log(pivots);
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

// A B, with only as many of A's columns as B has rows.
inline Scratch times(const View& A, const View& B) {
  Scratch product(A.rows, B.columns);
  for (int i = 0; i < A.rows; ++i) add_rows(product[i], B.columns, A[i], 1, B);
  return product;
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

}  // namespace lie_ekf
