// A record's sightings fused in turn. lie_ekf_core/kernel/sightings.py states it in NumPy.
#pragma once

#include "motion.hpp"
#include "sighting.hpp"
#include "testimony.hpp"

namespace lie_ekf {

constexpr double kIterateAbove = 0.01, kTwistError = 0.06, kElsewhere = 5000;
constexpr int kIterations = 4;
enum Verdict { kFused, kPositionOnly, kOutlier };
enum SightingBlock { kRotation, kDelay, kOffset, kPlacement, kView, kJoint, kSightingBlocks };
constexpr int kSightingDims[] = {3, 1, 5, 6, 10, 6};

struct NeighbourPose {
  double stamp;
  Pose T_map_base;
  Vector<6> twist;
  Matrix6 covariance;
  Vector<6> jitter;
};

struct Sighting {
  Body observer;
  std::optional<Body> teammate;
  std::optional<NeighbourPose> neighbour;
  double stamp;
  Pose detected;
  double white, correlated;
  Pose T_base_camera;
  double size;
  Pose T_parent_marker;
  std::array<std::optional<Place>, kSightingBlocks> blocks;
  bool fuse;
  double* last_residual = nullptr;
  std::optional<Vector<8>> leftover;
  std::optional<Vector<6>> sweep;
  std::optional<Matrix3> turned;
};

struct Gates {
  double three, six, limit, weighed;
};

struct Outcome {
  int verdict = kOutlier;
  double ratio = INFINITY;
  bool in_sight = false, reveals_delay = false;
  Vector<6> tangent;
  Vector3 predicted;
  std::optional<Vector3> noise;
};

class Fuser {
 public:
  Fuser(Joint& joint, const Sighting& seen) : joint_(joint), seen_(seen) {
    const auto &rotation = seen.blocks[kRotation], &delay = seen.blocks[kDelay];
    const double late = delay ? joint.x[delay->at] : 0, stamp = seen.stamp - late;
    Pose T_base_camera = seen.T_base_camera;
    if (seen.sweep) T_base_camera = Pose::exp(-late * *seen.sweep) * T_base_camera;
    if (rotation) T_base_camera.R = Turn(Vector3(joint.x + rotation->at)).R * T_base_camera.R;
    ends_[0] = end_of(seen.observer, stamp, T_base_camera);
    ends_[1].T_body_part = seen.T_parent_marker;
    if (seen.teammate) ends_[1] = end_of(*seen.teammate, stamp, seen.T_parent_marker);
    if (const auto& other = seen.neighbour) {
      ends_[1].T_map_body = other->T_map_base * Pose::exp((stamp - other->stamp) * other->twist);
      ends_[1].twist = other->twist;
    }
  }

  Outcome fuse(const Gates& gates, Testimony& testimony) {
    Outcome outcome;
    const std::optional<Trial> whole = trial(false);
    if (!whole) return outcome;
    std::optional<Trial> position;
    const Trial* chosen = &*whole;
    const double whole_ratio = whole->innovation.distance / gates.six;
    outcome = {kFused,         whole_ratio,        true, whole->reveals_delay,
               whole->tangent, whole->predicted.p, {}};
    bool doubtful = false;
    if (gates.limit < INFINITY) {
      doubtful = is_doubtful(whole->predicted);
      if ((doubtful || whole_ratio > 1) && (position = trial(true)))
        if (const double other = position->innovation.distance / gates.three;
            other <= 1 || doubtful)
          chosen = &*position, outcome.verdict = kPositionOnly, outcome.ratio = other;
    }
    testify(*chosen, testimony);
    Scratch correction(1, joint_.n);
    if (!(outcome.ratio <= gates.weighed)) {
      outcome.verdict = kOutlier;
    } else if (seen_.fuse) {
      const double weight = outcome.ratio <= gates.limit ? 1 : 1 / outcome.ratio;
      const Trial& t = *chosen;
      correction = seen_.neighbour ? joint_.intersect(t.H, t.value.data(), t.R, t.R_shared, weight)
                                   : joint_.update(t.H, t.innovation, weight);
    }
    if (seen_.last_residual && !doubtful && whole->innovation.distance < kElsewhere) {
      const Matrix6 whiten(whole->innovation.whiten.data), W = product(whiten.transpose(), whiten);
      Eigen::Map<Vector<6>> last(seen_.last_residual);
      const Vector<6> value(whole->innovation.value.data), change = value - last;
      outcome.noise =
          Vector3(W.lazyProduct(change).squaredNorm() / W.squaredNorm(),
                  (W.lazyProduct(value).squaredNorm() - W.trace()) / W.squaredNorm(), whole_ratio);
      last = value;
      whole->H.add_times(last.data(), correction.data, joint_.n, -1);
    }
    return outcome;
  }

 private:
  struct End {
    Pose T_map_body, T_body_part;
    Vector<6> twist = Vector<6>::Zero();
    const Body* body = nullptr;
    ByState<6> by_state;
    Vector<6> variance;
  };
  struct Trial {
    Vector<6> value;
    Sparse H;
    Scratch R, R_shared;
    std::array<Matrix6, 2> by_ends;
    Innovation innovation;
    Vector<6> tangent;
    Pose predicted;
    bool reveals_delay;
  };
  using Steps = std::array<Vector<6>, 2>;

  End end_of(const Body& body, double stamp, Pose T_base_part) const {
    const PoseAt then = pose_at(joint_.x, body, stamp);
    T_base_part.p += body.base;
    Vector<6> twist = then.twist;
    if (seen_.teammate || seen_.neighbour) twist.tail<3>() = Vector3(body.steady + 9);
    return {then.T_map_body, T_base_part, twist, &body, then.J, then.variance};
  }

  std::optional<Trial> trial(bool position_only) const {
    Steps steps{Vector<6>::Zero(), Vector<6>::Zero()};
    std::optional<Trial> found = linearize(steps, position_only);
    for (int iteration = 0; found && iteration < kIterations; ++iteration) {
      double largest = 0;
      for (int i = 0; i < 2 && ends_[i].body; ++i) {
        const int start = ends_[i].body->start;
        const Vector<9> total =
            Vector<9>(&joint_.pending[start]) + Vector<9>(found->innovation.step.data + start);
        const Vector<6> step = ends_[i].by_state.leftCols<9>().lazyProduct(total);
        largest = std::max(largest, (step - std::exchange(steps[i], step)).cwiseAbs().maxCoeff());
      }
      if (!(largest > kIterateAbove)) break;
      std::optional<Trial> next = linearize(steps, position_only);
      if (next) {
        next->tangent = found->tangent, next->predicted = found->predicted;
        next->reveals_delay = found->reveals_delay;
      }
      found = std::move(next);
    }
    if (found && !std::isfinite(found->innovation.distance)) return {};
    return found;
  }

  std::optional<Trial> linearize(const Steps& steps, bool position_only) const {
    const auto& [observer, carrier] = ends_;
    const Pose moves[] = {Pose::exp(steps[0]), Pose::exp(steps[1])};
    Compared c =
        compare(observer.T_map_body * moves[0], observer.T_body_part, carrier.T_map_body * moves[1],
                carrier.T_body_part, seen_.detected, seen_.size, position_only);
    const int m = c.rows;
    if (!m) return {};
    c.J.bottomRows(6 - m).setZero(), c.value.tail(6 - m).setZero();
    const Matrix<6, 8> by_corners = c.J.rightCols<8>();
    if (seen_.leftover && !position_only) c.value += by_corners.lazyProduct(*seen_.leftover);
    const Matrix6 by_observer = c.J.leftCols<6>(), by_carrier = c.J.middleCols<6>(20);
    Vector<6> twist = observer.twist;
    if (seen_.sweep) twist += Pose{Matrix3::Identity(), seen_.observer.base}.Ad() * *seen_.sweep;
    const Vector<6> by_delay =
        -by_observer.lazyProduct(twist) - by_carrier.lazyProduct(carrier.twist);
    const bool reveals = !(seen_.teammate || seen_.neighbour) ||
                         by_delay.squaredNorm() > squared(kTwistError) * by_observer.squaredNorm();

    Sparse H(m);
    const auto add = [&](int block, const auto& J) {
      if (seen_.blocks[block]) joint_.add_term(H, *seen_.blocks[block], view_of(J));
    };
    const auto twice = [](const Matrix6& J, const Matrix3& R) {
      return (Matrix6() << product(J.leftCols<3>(), R), product(J.rightCols<3>(), R)).finished();
    };
    add(kRotation, Matrix<6, 3>(c.J.middleCols<3>(6)));
    add(kDelay, by_delay);
    add(kOffset, Matrix<6, 5>(c.J.middleCols<5>(9)));
    add(kPlacement, twice(c.J.middleCols<6>(14), seen_.T_parent_marker.R.transpose()));
    if (seen_.blocks[kView])
      add(kView,
          Matrix<6, 10>(product(by_corners, corner_modes(c.T_camera_marker.R)) * seen_.correlated));
    if (seen_.turned) add(kJoint, twice(c.J.middleCols<6>(6), *seen_.turned));
    const std::array<Matrix6, 2> by_ends{product(by_observer, moves[0].inverse().Ad()),
                                         product(by_carrier, moves[1].inverse().Ad())};
    Matrix6 white = squared(seen_.white) * Matrix6::Identity();
    Matrix6 shared = Matrix6::Zero();
    for (int i = 0; i < 2 && ends_[i].body; ++i) {
      c.value += by_ends[i].lazyProduct(steps[i]);
      H.add(ends_[i].body->start, view_of(product(by_ends[i], ends_[i].by_state)));
      white += congruent(by_ends[i], Matrix6(ends_[i].variance.asDiagonal()));
    }
    if (const auto& other = seen_.neighbour) {
      white += congruent(by_carrier, Matrix6(other->jitter.asDiagonal()));
      shared = congruent(by_carrier, other->covariance);
    }
    Scratch R(m, m), R_shared(m, m), sum(m, m);
    for (int i = 0; i < m; ++i)
      for (int j = 0; j < m; ++j)
        sum[i][j] = (R[i][j] = white(i, j)) + (R_shared[i][j] = shared(i, j));
    Innovation innovation = joint_.innovate(H, c.value.data(), sum);
    return Trial{c.value, std::move(H),          std::move(R), std::move(R_shared),
                 by_ends, std::move(innovation), c.tangent,    c.T_camera_marker,
                 reveals};
  }

  bool is_doubtful(const Pose& predicted) const {
    double heading_variance = 0;
    for (const End& end : ends_)
      if (end.body)
        heading_variance =
            std::max(heading_variance, joint_.joint[end.body->start + 2][end.body->start + 2]);
    const double sigma = std::hypot(seen_.white, seen_.correlated);
    const double up = (ends_[1].T_map_body * ends_[1].T_body_part).R(2, 2);
    return is_ambiguous(seen_.detected.p.z(), seen_.size, sigma,
                        (1 - up * up) * heading_variance) ||
           (!seen_.leftover && is_flipped(seen_.detected, predicted.R.col(2), seen_.size, sigma));
  }

  void testify(const Trial& trial, Testimony& testimony) const {
    for (int i = 0; i < 2; ++i) {
      if (!ends_[i].body || ends_[i].body->start != 0) continue;
      Pose T_frame_body = ends_[i].T_map_body;
      if (const Body* other = ends_[1 - i].body)
        T_frame_body =
            Pose::of(other->T_odom_body) * body_pose(joint_.x + other->at).inverse() * T_frame_body;
      const auto largest = [&](const std::optional<Place>& place) {
        double variance = 0;
        for (int k = 0; place && k < place->dim; ++k)
          variance = std::max(variance, joint_.joint[place->start + k][place->start + k]);
        return variance;
      };
      const int m = trial.H.rows;
      testimony.rows = m, testimony.mount = largest(seen_.blocks[kRotation]);
      testimony.delay = largest(seen_.blocks[kDelay]);
      T_frame_body.store(testimony.T_frame_body);
      std::copy_n(trial.value.data(), 6, testimony.value);
      std::copy_n(trial.by_ends[i].data(), 36, testimony.H);
      for (int a = 0; a < m; ++a)
        for (int b = 0; b < m; ++b) testimony.R[6 * a + b] = trial.R[a][b] + trial.R_shared[a][b];
    }
  }

  Joint& joint_;
  const Sighting& seen_;
  std::array<End, 2> ends_;
};

inline Outcome fuse_sighting(Joint& joint, const Sighting& seen, const Gates& gates,
                             Testimony& testimony) {
  for (const Run& run : joint.layout)
    if (run.curved && Vector<6>(&joint.pending[run.start]).cwiseAbs().maxCoeff() > kIterateAbove) {
      joint.settle(true);
      break;
    }
  return Fuser(joint, seen).fuse(gates, testimony);
}

}  // namespace lie_ekf
