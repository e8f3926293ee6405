// Dense arithmetic on matrices of any size.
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

template <class M>
View view_of(const M& matrix) {
  return {const_cast<double*>(matrix.data()), int(matrix.rows()), int(matrix.cols())};
}

struct Scratch : View {
  std::vector<double> values;
  Scratch(int rows, int columns) : View{nullptr, rows, columns}, values(rows * columns) {
    data = values.data();
  }
  Scratch(const Scratch&) = delete;
  Scratch(Scratch&&) = default;
  Scratch& operator=(Scratch&&) = default;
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

using Rows = std::vector<double*>;

inline Rows rows_of(const View& M) {
  Rows rows(M.rows);
  for (int i = 0; i < M.rows; ++i) rows[i] = M[i];
  return rows;
}

// out[i][:width] += sum over k of factors[i by_out + k by_in] in[k][:width].
struct Product {
  double* const* out;
  int outs;
  double* const* in;
  int ins, width;
  const double* factors;
  int by_out, by_in;
};

// So many rows by so many packs, summed in registers. Lanes where `mask` is zero stay as they are.
template <int kRows, int kPacks, bool kMasked = false>
LIE_EKF_INLINE void add_tile(const Product& p, int row, int at, const Pack* mask = nullptr) {
  Pack sum[kRows][kPacks];
  for (int i = 0; i < kRows; ++i)
    for (int j = 0; j < kPacks; ++j) sum[i][j] = reinterpret_cast<Pack*>(p.out[row + i] + at)[j];
  const double* factors = p.factors + row * p.by_out;
  for (int k = 0; k < p.ins; ++k, factors += p.by_in) {
    Pack in[kPacks];
    for (int j = 0; j < kPacks; ++j) in[j] = reinterpret_cast<const Pack*>(p.in[k] + at)[j];
    if constexpr (kMasked) in[0] *= *mask;
    for (int i = 0; i < kRows; ++i)
      for (int j = 0; j < kPacks; ++j) sum[i][j] += factors[i * p.by_out] * in[j];
  }
  for (int i = 0; i < kRows; ++i)
    for (int j = 0; j < kPacks; ++j) reinterpret_cast<Pack*>(p.out[row + i] + at)[j] = sum[i][j];
}

template <int kRows, int kPacks>
LIE_EKF_INLINE void add_strip(const Product& p, int row, const Pack* mask) {
  int at = 0;
  for (; at + kPacks * kLanes <= p.width; at += kPacks * kLanes)
    add_tile<kRows, kPacks>(p, row, at);
  for (; at + kLanes <= p.width; at += kLanes) add_tile<kRows, 1>(p, row, at);
  if (at < p.width) add_tile<kRows, 1, true>(p, row, p.width - kLanes, mask);
}

// Nearly all of the filter's time goes here.
LIE_EKF_WIDE inline void add_product(const Product& given) {
  const Product p = given;  // A local copy can't alias the rows, so it stays in registers.
  if (p.width < kLanes) {
    for (int i = 0; i < p.outs; ++i)
      for (int k = 0; k < p.ins; ++k)
        for (int j = 0; j < p.width; ++j)
          p.out[i][j] += p.factors[i * p.by_out + k * p.by_in] * p.in[k][j];
    return;
  }
  Pack mask;
  for (int j = 0; j < kLanes; ++j) mask[j] = j >= kLanes - p.width % kLanes;
  int row = 0;
  for (; row + 6 <= p.outs; row += 6) add_strip<6, 8 / kLanes>(p, row, &mask);
  for (; row + 3 <= p.outs; row += 3) add_strip<3, 3>(p, row, &mask);
  for (; row < p.outs; ++row) add_strip<1, 4>(p, row, &mask);
}

// out += A B, with only as many of A's columns as B has rows.
inline void add_times(const View& out, const View& A, const View& B) {
  add_product({rows_of(out).data(), out.rows, rows_of(B).data(), B.rows, out.columns, A.data,
               A.columns, 1});
}

inline Scratch times(const View& A, const View& B) {
  Scratch product(A.rows, B.columns);
  add_times(product, A, B);
  return product;
}

// out += A^T B.
inline void add_transposed(const View& out, const View& A, const View& B) {
  add_product({rows_of(out).data(), out.rows, rows_of(B).data(), B.rows, out.columns, A.data, 1,
               A.columns});
}

// The columns of a matrix that are not all zero, and their numbers, column after column.
struct Sparse {
  int rows = 0;
  std::vector<int> columns;
  std::vector<double> values;

  explicit Sparse(int rows = 0) : rows(rows) { columns.reserve(48), values.reserve(48 * rows); }
  explicit Sparse(const View& M) : Sparse(M.rows) { add(0, M); }

  int size() const { return static_cast<int>(columns.size()); }
  const double* column(int k) const { return values.data() + k * rows; }

  // The first `rows` rows of M become the columns from `start` on, each times its scale.
  void add(int start, const View& M, const double* scales = nullptr) {
    for (int k = 0; k < M.columns; ++k) {
      bool any = false;
      for (int i = 0; i < rows; ++i) any |= M[i][k] != 0;
      if (!any) continue;
      columns.push_back(start + k);
      for (int i = 0; i < rows; ++i) values.push_back(M[i][k] * (scales ? scales[k] : 1));
    }
  }

  // out += this times `vector`, of which only the first `size` numbers count.
  void add_times(double* out, const double* vector, int size, double factor = 1) const {
    for (int k = 0; k < this->size(); ++k)
      if (columns[k] < size)
        for (int i = 0; i < rows; ++i) out[i] += factor * column(k)[i] * vector[columns[k]];
  }

  // out += this times M, which has a row for each of the columns.
  void add_times(double* const* out, const View& M, Rows& in) const {
    in.clear();
    for (const int k : columns) in.push_back(M[k]);
    add_product({out, rows, in.data(), size(), M.columns, values.data(), 1, rows});
  }
};

// A linear map that changes a few of a covariance's states. It can be applied again and again.
class Transform {
 public:
  // Row i of F gives the state `start` + i from those at `start` on. Rows of the identity are free.
  Transform(const View& F, int start) : start_(start), span_(F.columns) {
    rows_.reserve(F.rows);
    for (int i = 0; i < F.rows; ++i)
      if (F[i][i] != 1 || std::count(F[i], F[i] + F.columns, 0.0) != F.columns - 1)
        rows_.push_back(i);
    columns_.reserve(rows_.size() * 6), factors_.reserve(rows_.size() * 18);
    for (int first = 0; first < count(); first += kGroup) {
      const int size = std::min(kGroup, count() - first);
      for (int k = 0; k < F.columns; ++k) {
        double column[kGroup] = {};
        for (int i = 0; i < size; ++i) column[i] = F[rows_[first + i]][k];
        if (column[0] == 0 && column[1] == 0 && column[2] == 0) continue;
        columns_.push_back(k), factors_.insert(factors_.end(), column, column + kGroup);
      }
      ends_.push_back(static_cast<int>(columns_.size()));
    }
  }

  // M = F M F^T, and F M in the columns beyond the square part.
  void apply(const View& M) {
    const int n = count();
    room_.assign(n * (M.columns + span_ + n), 0.0);
    const View top{room_.data(), n, M.columns}, turned{top[n], span_, n},
        corner{turned[span_], n, n};
    multiply(top, {M[start_], span_, M.columns});
    for (int a = 0; a < n; ++a)
      for (int k = 0; k < span_; ++k) turned[k][a] = top[a][start_ + k];
    multiply(corner, turned);
    for (int a = 0; a < n; ++a)
      for (int b = 0; b < n; ++b)
        top[a][start_ + rows_[b]] = corner[std::min(a, b)][std::max(a, b)];
    for (int a = 0; a < n; ++a) std::copy_n(top[a], M.columns, M[start_ + rows_[a]]);
    for (int a = 0; a < n; ++a) {
      double* __restrict column = M.data + start_ + rows_[a];
      const double* __restrict row = top[a];
      for (int j = 0, rows = M.rows, stride = M.columns; j < rows; ++j) column[j * stride] = row[j];
    }
  }

  // x = F x.
  void apply(double* x) {
    room_.assign(count() + kGroup, 0.0);
    for (int group = 0, k = 0; group * kGroup < count(); ++group)
      for (; k < ends_[group]; ++k)
        for (int i = 0; i < kGroup; ++i)
          room_[group * kGroup + i] += factors_[k * kGroup + i] * x[start_ + columns_[k]];
    for (int a = 0; a < count(); ++a) x[start_ + rows_[a]] = room_[a];
  }

 private:
  static constexpr int kGroup = 3;  // Neighbouring rows mostly have the same columns.
  int count() const { return static_cast<int>(rows_.size()); }

  void multiply(const View& out, const View& M) {
    in_.resize(columns_.size());
    for (std::size_t k = 0; k < in_.size(); ++k) in_[k] = M[columns_[k]];
    for (int group = 0, begin = 0; group * kGroup < count(); begin = ends_[group++]) {
      const int first = group * kGroup, size = std::min(kGroup, count() - first);
      double* rows[kGroup] = {};
      for (int i = 0; i < size; ++i) rows[i] = out[first + i];
      add_product({rows, size, in_.data() + begin, ends_[group] - begin, out.columns,
                   factors_.data() + begin * kGroup, 1, kGroup});
    }
  }

  int start_, span_;
  std::vector<int> rows_, columns_, ends_;
  std::vector<double> factors_, room_;
  Rows in_;
};

// L^-1, for a matrix that has been through `factorise`.
inline Scratch whitener(const View& factor) {
  Scratch whiten(factor.rows, factor.rows);
  for (int i = 0; i < factor.rows; ++i) whiten[i][i] = 1;
  solve_lower(factor, whiten);
  return whiten;
}

}  // namespace lie_ekf
