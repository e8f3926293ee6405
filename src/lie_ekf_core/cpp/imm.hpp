// One step of a bank of Kalman filters. lie_ekf_core/kernel/imm.py states it in NumPy.
#pragma once

#include "dense.hpp"

namespace lie_ekf {

constexpr double kDegreesOfFreedom = 20, kLeastProbability = 1e-20, kKnown = 1e-14, kHeldGate = 6;
constexpr double kLeastShare = 1e-7;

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

// Steps one mode after another, in room that they all share.
class Imm {
 public:
  Imm(const Bank& old, const Modes& modes, const View& F, const std::vector<Observation>& seen)
      : old_(old), modes_(modes), count_(old.x.rows), n_(old.x.columns), F_(F, 0), seen_(seen) {
    for (const Observation& each : seen) H_.emplace_back(each.H);
  }

  // Gives the first mode's misfit.
  double step(const double* shift, const View& Q, const Bank& bank) {
    const Scratch flow = flows();
    std::vector<double> score(count_);
    double misfit = 0;
    for (int mode = 0; mode < count_; ++mode) {
      double* x = bank.x[mode];
      const View P = bank.covariance(mode);
      rows_ = rows_of(P);
      score[mode] = std::log(mix(flow, mode, x, P));
      score[mode] -= std::max(hold(x, P, mode) - kHeldGate, 0.0) / 2;
      fade(x, P, mode);
      F_.apply(x), F_.apply(P);
      for (int i = 0; i < n_; ++i) x[i] += shift[i];
      add_flat(P, {Q.data}, &kOne);
      for (std::size_t i = 0; i < seen_.size(); ++i) {
        const auto [distance, log_determinant] = observe(x, P, seen_[i], H_[i]);
        const double m = H_[i].rows;
        score[mode] -= (kDegreesOfFreedom + m) / 2 * std::log1p(distance / kDegreesOfFreedom);
        score[mode] -= log_determinant / 2;
        if (mode == 0) misfit += distance - m;
      }
    }
    const double best = *std::max_element(score.begin(), score.end());
    double total = 0;
    for (int i = 0; i < count_; ++i) total += bank.probability[i] = std::exp(score[i] - best);
    if (std::isnan(total)) throw NumericalError("a covariance is not positive definite");
    for (int i = 0; i < count_; ++i)
      bank.probability[i] = std::max(bank.probability[i] / total, kLeastProbability);
    return misfit;
  }

 private:
  static constexpr double kOne = 1;

  void add_flat(const View& P, const Rows& others, const double* factors) {
    add_product({&P.data, 1, others.data(), int(others.size()), n_ * n_, factors, 0, 1});
  }

  // P += sign G^T G, for the first `count` rows of the room.
  void add_gram(int count, double sign) {
    if (!count) return;
    for (int i = 0; i < count * n_; ++i) signed_.data[i] = sign * G_.data[i];
    add_product({rows_.data(), n_, G_rows_.data(), count, n_, signed_.data, 1, n_});
  }

  Scratch flows() const {
    Scratch flow(count_, count_);
    for (int i = 0; i < count_; ++i) {
      const View P = old_.covariance(i);
      flow[i][i] = old_.probability[i];
      for (int j = 0; j < count_; ++j) {
        if (modes_.switches[i][j] == 0) continue;
        double distance = 0;
        for (int k = 0; k < n_; ++k)
          if (const double tolerance = modes_.tolerance[j][k]; tolerance > 0 && old_.x[i][k] != 0)
            distance += squared(old_.x[i][k]) / (P[k][k] + squared(tolerance));
        flow[i][j] = old_.probability[i] * modes_.switches[i][j] * std::exp(-distance / 2);
        flow[i][i] -= flow[i][j];
      }
    }
    return flow;
  }

  // Gives the mode's probability.
  double mix(const View& flow, int mode, double* x, const View& P) {
    double total = 0, taken = 0;
    for (int i = 0; i < count_; ++i) total += flow[i][mode];
    Rows means, covariances;
    std::vector<double> shares;
    means.reserve(count_), covariances.reserve(count_), shares.reserve(count_);
    for (int i = 0; i < count_; ++i)
      if (flow[i][mode] / total >= kLeastShare) {
        means.push_back(old_.x[i]), covariances.push_back(old_.covariance(i).data);
        shares.push_back(flow[i][mode]), taken += flow[i][mode];
      }
    for (double& share : shares) share /= taken;
    const int sources = static_cast<int>(shares.size());
    std::fill_n(x, n_, 0.0), std::fill_n(P.data, n_ * n_, 0.0);
    add_product({&x, 1, means.data(), sources, n_, shares.data(), 0, 1});
    add_flat(P, covariances, shares.data());
    for (int k = 0; k < sources; ++k) {
      const double root = std::sqrt(shares[k]);
      for (int j = 0; j < n_; ++j) G_[k][j] = root * (means[k][j] - x[j]);
    }
    if (sources > 1) add_gram(sources, 1);
    return total;
  }

  // Conditions on the held states being zero. Gives their squared distance from there.
  double hold(double* x, const View& P, int mode) {
    double distance = 0;
    int count = 0;
    held_.clear();
    for (int k = 0; k < n_; ++k) {
      if (!(modes_.tolerance[mode][k] > 0) || (P[k][k] == 0 && x[k] == 0)) continue;
      held_.push_back(k);
      double* row = G_[count];
      std::copy_n(P[k], n_, row);
      for (int i = 0; i < count; ++i) signed_.data[i] = -G_[i][k];
      add_product({&row, 1, G_rows_.data(), count, n_, signed_.data, 0, 1});
      if (!(row[k] > kKnown)) continue;
      const double scale = 1 / std::sqrt(row[k]), white = x[k] * scale;
      for (int j = 0; j < n_; ++j) x[j] -= (row[j] *= scale) * white;
      distance += white * white, ++count;
    }
    add_gram(count, -1);
    for (const int k : held_) {
      x[k] = 0;
      for (int i = 0; i < n_; ++i) P[k][i] = P[i][k] = 0;
    }
    return distance;
  }

  void fade(double* x, const View& P, int mode) const {
    for (int k = 0; k < n_; ++k) {
      if (const double kept = modes_.kept[mode][k]; kept != 1) {
        x[k] *= kept;
        for (int i = 0; i < n_; ++i) P[k][i] *= kept, P[i][k] *= kept;
      }
      P[k][k] += modes_.walk[mode][k];
    }
  }

  // Gives the squared distance, and log det S.
  std::pair<double, double> observe(double* x, const View& P, const Observation& seen,
                                    const Sparse& H) {
    const int m = H.rows;
    const View S{signed_.data, m, m};
    std::fill_n(HP_.data, m * n_, 0.0), std::copy_n(seen.R.data, m * m, S.data);
    H.add_times(HP_rows_.data(), P, in_);
    for (int k = 0; k < H.size(); ++k)
      for (int j = 0; j < m; ++j)
        for (int i = 0; i <= j; ++i) S[i][j] += H.column(k)[i] * HP_[j][H.columns[k]];
    const double log_determinant = factorise(S);
    Scratch whiten = whitener(S), value = copy_of({const_cast<double*>(seen.z), 1, m}), white(1, m);
    H.add_times(value.data, x, n_, -1);
    double distance = 0;
    for (int i = 0; i < m; ++i) {
      for (int k = 0; k <= i; ++k) white.data[i] += whiten[i][k] * value.data[k];
      distance += squared(white.data[i]);
    }
    const double root =
        std::sqrt(std::min((kDegreesOfFreedom + m) / (kDegreesOfFreedom + distance), 1.0));
    for (double& each : whiten.values) each *= root;
    for (double& each : white.values) each *= root;
    std::fill_n(G_.data, m * n_, 0.0);
    add_product({G_rows_.data(), m, HP_rows_.data(), m, n_, whiten.data, m, 1});
    add_product({&x, 1, G_rows_.data(), m, n_, white.data, 0, 1});
    add_gram(m, -1);
    return {distance, log_determinant};
  }

  const Bank& old_;
  const Modes& modes_;
  const int count_, n_, room_ = std::max(count_, n_);
  Transform F_;
  const std::vector<Observation>& seen_;
  std::vector<Sparse> H_;
  Scratch G_{room_, n_}, HP_{room_, n_}, signed_{room_, n_};
  Rows G_rows_ = rows_of(G_), HP_rows_ = rows_of(HP_), rows_, in_;
  std::vector<int> held_;
};

}  // namespace lie_ekf
