// What moves a whole state of blocks. lie_ekf_core/kernel/dense.py states it in NumPy.
#pragma once

#include <array>
#include <optional>

#include "intersection.hpp"

namespace lie_ekf {

constexpr int kSize = 21, kDim = 15, kCalibratedDim = 24;
constexpr double kLeastWeight = 0.02, kLarge = 0.002, kVisible = 3e-5, kCover = 3;

struct Run {
  int at, start, dim, curved;
};

// A block. `sigmas` are read only for one that is considered.
struct Place {
  int at, start, dim;
  std::vector<double> sigmas;
};

struct Innovation {
  Scratch HP, whiten, value, step;
  double distance;
};

inline Pose body_pose(const double* x) { return {Matrix3(x), Vector3(x + 9)}; }

// x Exp(zeta) on the first `dim` states, in place. Gives the reset Jacobian, Ad(Exp(-zeta)).
inline Matrix<9, 9> retract(double* x, const double* zeta, int dim) {
  const Turn turn{Vector3(zeta)};
  const Matrix3 back = turn.R.transpose(), R = Matrix3(x) * turn.R;
  const Vector3 dp = turn.Jr * Vector3(zeta + 3), dv = turn.Jr * Vector3(zeta + 6);
  Eigen::Map<Matrix3>{x} = R;
  Eigen::Map<Vector3>{x + 9} += R * dp;
  Eigen::Map<Vector3>{x + 12} += R * dv;
  for (int i = 9; i < dim; ++i) x[i + kSize - kDim] += zeta[i];
  Matrix<9, 9> reset = Matrix<9, 9>::Zero();
  reset.block<3, 3>(0, 0) = reset.block<3, 3>(3, 3) = reset.block<3, 3>(6, 6) = back;
  reset.block<3, 3>(3, 0) = -skew(dp) * back;
  reset.block<3, 3>(6, 0) = -skew(dv) * back;
  return reset;
}

struct Joint {
  double* x;
  View joint;
  std::optional<View> shared;
  const double* free;
  std::vector<Run> layout;
  int n = joint.rows;
  std::vector<double> pending = std::vector<double>(n, 0.0);

  void add_term(Sparse& H, const Place& place, const View& J) const {
    H.add(place.start, J, place.start < n ? nullptr : place.sigmas.data());
  }

  // H times the whole covariance, whose considered corner is the identity.
  Scratch project(const Sparse& H) const {
    const int m = H.rows;
    const int count =
        std::count_if(H.columns.begin(), H.columns.end(), [&](int c) { return c >= n; });
    Scratch HP(m, joint.columns), gathered(count, n);
    std::vector<double> estimated, considered;
    std::vector<int> columns;
    Rows in, out = rows_of(HP);
    estimated.reserve(H.values.size()), in.reserve(H.size());
    considered.reserve(count * m), columns.reserve(count);
    for (int k = 0; k < H.size(); ++k) {
      const int c = H.columns[k];
      std::vector<double>& factors = c < n ? estimated : considered;
      factors.insert(factors.end(), H.column(k), H.column(k) + m);
      if (c < n)
        in.push_back(joint[c]);
      else
        columns.push_back(c);
    }
    add_product({out.data(), m, in.data(), int(in.size()), HP.columns, estimated.data(), 1, m});
    if (!count) return HP;
    for (int j = 0; j < n; ++j)
      for (int k = 0; k < count; ++k) gathered[k][j] = joint[j][columns[k]];
    add_product({out.data(), m, rows_of(gathered).data(), count, n, considered.data(), 1, m});
    for (int k = 0; k < count; ++k)
      for (int i = 0; i < m; ++i) HP[i][columns[k]] += considered[k * m + i];
    return HP;
  }

  Innovation innovate(const Sparse& H, const double* value, const View& R) const {
    const int m = H.rows;
    Scratch HP = project(H), S = copy_of(R), net = copy_of({const_cast<double*>(value), 1, m});
    for (int k = 0; k < H.size(); ++k)
      for (int j = 0; j < m; ++j)
        for (int i = 0; i <= j; ++i) S[i][j] += H.column(k)[i] * HP[j][H.columns[k]];
    factorise(S);
    H.add_times(net.data, pending.data(), n, -1);
    Scratch whiten = whitener(S), weighted(1, m), step(1, n);
    double distance = 0;
    for (int i = 0; i < m; ++i) {
      double sum = 0;
      for (int k = 0; k <= i; ++k) sum += whiten[i][k] * net.data[k];
      for (int k = 0; k <= i; ++k) weighted.data[k] += whiten[i][k] * sum;
      distance += sum * sum;
    }
    add_times(step, weighted, HP);
    return {std::move(HP), std::move(whiten), std::move(net), std::move(step), distance};
  }

  // With an `innovation` that is up to date. Gives the correction.
  Scratch update(const Sparse& H, const Innovation& innovation, double weight,
                 const View* R_shared = nullptr) {
    Scratch whiten = copy_of(innovation.whiten), correction(1, n);
    if (weight != 1)
      for (double& value : whiten.values) value *= std::sqrt(weight);
    const Scratch G = times(whiten, innovation.HP);
    Scratch G_free(G.rows, n);
    for (int k = 0; k < G.rows; ++k)
      for (int j = 0; j < n; ++j) G_free[k][j] = G[k][j] * free[j];
    subtract_gram(G, G_free);
    if (shared) update_shared(H, whiten, G_free, R_shared);
    for (int j = 0; j < n; ++j)
      pending[j] += correction.data[j] = innovation.step.data[j] * free[j] * weight;
    return correction;
  }

  // The same as a split intersection.
  Scratch intersect(const Sparse& H, const double* value, const View& R, const View& R_shared,
                    double weight) {
    Scratch growth(n, n), widened = copy_of(R_shared), sum = copy_of(R);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j) growth[i][j] = (*shared)[i][j] * free[i] * free[j];
    const double w =
        std::max(intersection_weight(joint, growth, H, project(H), R, R_shared), kLeastWeight);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j) {
        const double added = growth[i][j] * (1 / w - 1);
        joint[i][j] += added, (*shared)[i][j] += added;
      }
    for (int i = 0; i < R.rows * R.rows; ++i) sum.data[i] += widened.data[i] /= 1 - w;
    return update(H, innovate(H, value, sum), weight, &widened);
  }

  void transform(int start, const View& F) {
    Transform map(F, start);
    map.apply(joint);
    if (shared) map.apply(*shared);
  }

  // Moves a curved run of the mean by what is pending. Gives the reset that the covariance needs.
  std::optional<Matrix<9, 9>> move_mean(int at, int start, int dim) {
    double* step = pending.data() + start;
    if (std::count(step, step + dim, 0.0) == dim) return {};
    const Matrix<9, 9> reset = retract(x + at, step, dim);
    std::fill_n(step, dim, 0.0);
    return reset;
  }

  void settle(bool second_order) {
    const std::vector<double> correction = pending;
    for (const auto [at, start, dim, curved] : layout)
      if (!curved) {
        for (int i = 0; i < dim; ++i) x[at + i] += std::exchange(pending[start + i], 0.0);
      } else if (const auto reset = move_mean(at, start, dim)) {
        transform(start, view_of(*reset));
      }
    if (second_order) add_second_order(correction.data());
  }

 private:
  // joint -= G^T G, but between states that are held or considered.
  void subtract_gram(const View& G, const View& G_free) {
    for (const bool moves : {true, false}) {
      Rows out;
      std::vector<double> factors;
      out.reserve(n), factors.reserve(n * G.rows);
      for (int i = 0; i < n; ++i) {
        if ((free[i] != 0) != moves) continue;
        out.push_back(joint[i]);
        for (int k = 0; k < G.rows; ++k) factors.push_back(-G[k][i]);
      }
      const View& in = moves ? G : G_free;
      if (!out.empty())
        add_product({out.data(), int(out.size()), rows_of(in).data(), G.rows, in.columns,
                     factors.data(), G.rows, 1});
    }
  }

  void update_shared(const Sparse& H, const View& whiten, const View& G_free,
                     const View* R_shared) {
    const int m = H.rows;
    Scratch dense(m, n), K_t(m, n), half(n, n),
        middle = R_shared ? copy_of(*R_shared) : Scratch(m, m);
    for (int k = 0; k < H.size(); ++k)
      for (int i = 0; i < m && H.columns[k] < n; ++i) dense[i][H.columns[k]] += H.column(k)[i];
    Scratch HD = times(dense, *shared);
    add_transposed(K_t, whiten, G_free);
    for (int a = 0; a < m; ++a)
      for (int b = 0; b < m; ++b) {
        for (int j = 0; j < n; ++j) middle[a][b] += HD[a][j] * dense[b][j];
        middle[a][b] /= 2;
      }
    for (double& value : HD.values) value = -value;
    add_times(HD, middle, K_t);
    add_transposed(half, K_t, HD);
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < n; ++j) (*shared)[i][j] += half[i][j] + half[j][i];
  }

  void add_second_order(const double* correction) {
    const Run* first = nullptr;
    for (const Run& run : layout) {
      if (!run.curved) continue;
      if (!first) {
        first = &run;
        continue;
      }
      const Vector<6> step(correction + run.start);
      const double size = step.norm();
      if (size < kLarge || squared(size) * joint[run.start + 2][run.start + 2] < squared(kVisible))
        continue;
      const Matrix3 W = skew(step.head<3>());
      const Matrix6 ad = (Matrix6() << W, Matrix3::Zero(), skew(step.tail<3>()), W).finished();
      Matrix<6, 12> J;
      J << ad, -product(ad, (body_pose(x + run.at).inverse() * body_pose(x + first->at)).Ad());
      const auto state = [&](int i) { return i < 6 ? run.start + i : first->start + i - 6; };
      Matrix<12, 12> both;
      for (int i = 0; i < 12; ++i)
        for (int j = 0; j < 12; ++j) both(i, j) = joint[state(i)][state(j)];
      const Matrix6 added = congruent(J, both) * squared(kCover);
      for (int i = 0; i < 6; ++i)
        for (int j = 0; j < 6; ++j) joint[state(i)][state(j)] += added(i, j);
    }
  }
};

}  // namespace lie_ekf
