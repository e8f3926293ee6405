// Robots moved through their records. lie_ekf_core/kernel/motion.py states it in NumPy.
#pragma once

#include "kalman.hpp"
#include "record.hpp"

namespace lie_ekf {

constexpr int kHistory = 6, kHistoryWidth = 20;
constexpr double kRealRate = 4;
constexpr double kParkedWalk = 5e-5, kParkedSpeedSigma = 1e-3;

// By a robot's moving states. Without calibrations, the last columns are zero.
template <int Rows>
using ByState = Matrix<Rows, kCalibratedDim>;

// The three arrays are null in a body that need not keep them.
struct Body {
  int at, start, dim;
  Noise noise;
  Vector3 base;
  double gate, limit, stamp;
  double *T_odom_body, *history, *steady;
};

// One robot's mean, and the models of lie_ekf_core/models/inertial.py and velocity.py.
struct Mean {
  double* x;
  bool calibrated;

  Eigen::Map<Matrix3> R() const { return Eigen::Map<Matrix3>(x); }
  Eigen::Map<Vector3> at(int index) const { return Eigen::Map<Vector3>(x + index); }
  Vector3 velocity() const { return R().transpose() * at(12); }

  Matrix3 misalignment(bool scaled) const {
    if (!calibrated) return Matrix3::Identity();
    return (1 - scaled * x[21]) * Matrix3::Identity() + skew(at(22));
  }

  Vector3 true_rate(const Motion& motion, ByState<3>& J) const {
    J.setZero();
    if (motion.kind > kStill) return motion.gyro;
    const Matrix3 M = misalignment(true);
    J.middleCols<3>(9) = -M;
    if (calibrated) {
      J.col(15) = at(15) - motion.trend;
      J.middleCols<3>(16) = -skew(motion.gyro - at(15));
    }
    return M * (motion.gyro - at(15));
  }

  Vector3 true_force(const Motion& motion, ByState<3>& J) const {
    J.setZero();
    const Matrix3 M = misalignment(false);
    J.middleCols<3>(12) = -M;
    if (calibrated) J.middleCols<3>(16) = -skew(motion.accel - at(18));
    return M * (motion.accel - at(18));
  }

  Vector3 point_velocity(const Vector3& lever, const Motion& motion, ByState<3>& H) const {
    ByState<3> J;
    const Vector3 u = velocity(), w = true_rate(motion, J);
    H = skew(-lever).lazyProduct(J);
    H.leftCols<3>() = skew(u);
    H.middleCols<3>(6).setIdentity();
    return u + w.cross(lever);
  }

  Vector3 wheel_innovation(const Record& record, const Half& half, const Motion& motion,
                           ByState<3>& H) const {
    if (!calibrated) return half.velocity - point_velocity(record.lever, motion, H);
    const Vector3 h = point_velocity(record.lever + Vector3(x[27], x[28], 0), motion, H);
    Vector3 steady = motion.trend;
    if (motion.kind <= kStill) steady = misalignment(true) * (steady - at(15));
    H.middleCols<2>(21) = skew(steady).leftCols<2>();
    const Matrix3 M = (Matrix3() << 1 + x[25], x[29], 0, -x[29], 1 + x[26], 0, 0, 0, 1).finished();
    H = product(M, H);
    for (int i = 0; i < 2; ++i) H(i, 19 + i) = record.motion[kWheelTrend + i] / M(i, i);
    H(0, 23) = h.y(), H(1, 23) = -h.x();
    return half.velocity - M * h;
  }

  // Each moves the mean, and gives the turn and the first nine rows of F.
  Vector3 integrate(const Motion& motion, double dt, double gravity, ByState<9>& F) const {
    ByState<3> J_w, J_a;
    const Vector3 phi = true_rate(motion, J_w) * dt;
    const Turn turn(phi);
    const Matrix3 J = turn.Jr * dt, back = turn.R.transpose();
    const Vector3 dv = J * true_force(motion, J_a);
    R() = Matrix3(R() * turn.R);
    const Vector3 dv_map = R() * dv - Vector3(0, 0, gravity * dt);
    at(9) += (at(12) + 0.5 * dv_map) * dt;
    at(12) += dv_map;
    F.setZero();
    const auto by_imu = [](auto& M) { return M.template middleCols<10>(9); };
    F.block<3, 10>(0, 9) = J.lazyProduct(by_imu(J_w));
    F.block<3, 10>(6, 9) =
        J.lazyProduct(by_imu(J_a)) - skew(0.5 * dt * dv).lazyProduct(by_imu(J_w));
    F.block<3, 3>(0, 0) = F.block<3, 3>(6, 6) = back;
    F.block<3, 3>(6, 0) = -skew(dv) * back;
    F.middleRows<3>(3) = F.bottomRows<3>() * (0.5 * dt);
    F.block<3, 3>(3, 3) = back;
    F.block<3, 3>(3, 6) = back * dt;
    return phi;
  }

  Vector3 coast(const Motion& motion, double dt, ByState<9>& F) const {
    // With no IMU, the gyro's z bias (x[17]) is the veer per metre, and x[21] the turn's scale.
    const double speed = motion.accel.y(), reading = motion.turns_by_wheels() * motion.gyro.z();
    Vector3 rate = motion.gyro;
    if (motion.turns_by_wheels()) rate.z() -= x[17] * speed + (calibrated ? x[21] * reading : 0);
    const Turn turn(rate * dt);
    const Matrix3 J = turn.Jr * dt, back = turn.R.transpose();
    const Vector3 u = velocity();
    R() = Matrix3(R() * turn.R);
    at(9) += R() * (J * u);
    at(12) = R() * u;
    F.setIdentity();
    F.block<3, 3>(0, 0) = F.block<3, 3>(3, 3) = back;
    F.block<3, 3>(3, 0) = J * skew(u) - skew(J * u) * back;
    F.block<3, 3>(3, 6) = J;
    F.block<3, 3>(6, 0) = skew(u) * (Matrix3::Identity() - back);
    if (motion.turns_by_wheels()) {
      Vector<9> by_rate;
      by_rate << J.col(2), skew(u * (-dt / 2)) * J.col(2), -skew(u) * J.col(2);
      F.col(11) = -speed * by_rate;
      if (calibrated) F.col(15) = -reading * by_rate;
    }
    return rate * dt;
  }
};

// Unlike the NumPy version, it folds an update's reset into the next step's F.
class Mover {
 public:
  Mover(Joint& joint, const Body& body)
      : joint_(joint), body_(body), mean_{joint.x + body.at, body.dim > kDim} {}

  bool take(const Record& record) {
    for (int i = 0; i < 3; ++i)
      velocity_variance_[i] = P(6 + i, 6 + i) + squared(record.motion[kInflation]);
    reset_ = joint_.move_mean(body_.at, body_.start, body_.dim);
    inflate(record.motion.segment<6>(kInflation));
    Half halves[] = {followed(record.half(0)), followed(record.half(1))};
    wheel_motion_ = merge(halves[0], halves[1]);
    const Half* last = nullptr;
    bool kept = true;
    for (const Half& half : halves)
      if (kept && half.end > half.start && half.end > body_.stamp)
        kept = take(record, *(last = &half));
    apply_reset();
    if (kept && last && body_.steady)
      note_steady(record, last->motion, halves[0].has_wheels || halves[1].has_wheels);
    return kept;
  }

 private:
  double& P(int i, int j) { return joint_.joint[body_.start + i][body_.start + j]; }

  // Gives the mean motion, if the two halves now share one update.
  std::optional<Motion> merge(Half& a, Half& b) const {
    if (a.motion.kind != b.motion.kind || a.start < body_.stamp || !(b.end > b.start)) return {};
    const Vector3 gained = a.motion.densities(body_.noise).tail<3>() * (b.end - b.start);
    const bool rolls = a.motion.kind == kInertial && a.has_wheels && b.has_wheels;
    if (a.motion.kind != kStill && !(rolls && (gained.array() <= a.variance.array()).all()))
      return {};
    Motion mean = a.motion;
    mean.gyro = (a.motion.gyro + b.motion.gyro) / 2,
    mean.accel = (a.motion.accel + b.motion.accel) / 2;
    mean.trend = (a.motion.trend + b.motion.trend) / 2;
    if (!rolls) return a.motion = mean, a.end = b.start = b.end, mean;
    a.velocity = b.velocity = (a.velocity + b.velocity) / 2;
    a.variance = b.variance = (a.variance + b.variance) / 4;
    a.wheels_stamp = b.wheels_stamp = (a.wheels_stamp + b.wheels_stamp) / 2;
    b.has_wheels = !(a.has_wheels = a.wheels_stamp <= a.end);
    return mean;
  }

  Half followed(Half half) const {
    Motion& motion = half.motion;
    const Vector<6> densities = motion.densities(body_.noise);
    for (int i = 0; i < 3; ++i)
      if (squared(motion.gyro[i] - motion.trend[i]) * (half.end - half.start) >
          squared(kRealRate) * densities[i])
        motion.trend[i] = motion.gyro[i];
    return half;
  }

  Vector3 steady_rate(const Motion& motion) const {
    if (motion.kind == kStill) return Vector3::Zero();
    return motion.kind == kInertial ? Vector3(motion.trend - mean_.at(15)) : motion.gyro;
  }

  void apply_reset() {
    if (reset_) joint_.transform(body_.start, view_of(*reset_));
    reset_.reset();
  }

  void inflate(const Vector<6>& sigmas) {
    if (sigmas.isZero(0)) return;
    apply_reset();
    const Vector3 up = mean_.R().row(2).transpose();
    const double v = sigmas[0], way = v * sigmas[1];
    for (int i = 0; i < 3; ++i) {
      for (int j = 0; j < 3; ++j) P(i, j) += squared(sigmas[3]) * ((i == j) - up[i] * up[j]);
      P(3 + i, 3 + i) += way * way + squared(sigmas[2]);
      P(6 + i, 3 + i) = P(3 + i, 6 + i) += way * v;
      P(6 + i, 6 + i) += v * v;
      P(9 + i, 9 + i) += squared(sigmas[4]), P(12 + i, 12 + i) += squared(sigmas[5]);
    }
  }

  bool take(const Record& record, const Half& half) {
    const double start = std::max(half.start, body_.stamp), dt = half.end - start;
    Vector<6> change = Vector<6>::Zero();
    const Vector3 u = mean_.velocity();
    if (half.motion.kind == kStill) {
      if (!stand(half.motion, dt)) return false;
    } else if (!half.has_wheels || half.wheels_stamp < start) {
      change += move(half.motion, dt);
    } else {
      change += move(half.motion, half.wheels_stamp - start);
      ByState<3> H;
      const Motion motion = wheel_motion_.value_or(half.motion);
      const Vector3 value = mean_.wheel_innovation(record, half, motion, H);
      if (!update<3>(value, H, half.variance, body_.gate)) return false;
      change += move(half.motion, half.end - half.wheels_stamp);
    }
    if (body_.history) note_half(half.motion, dt, change, mean_.velocity() - u);
    return true;
  }

  void note_half(const Motion& motion, double dt, const Vector<6>& change, const Vector3& gain) {
    double* row = body_.history;
    std::copy_backward(row, row + kHistoryWidth * (kHistory - 1), row + kHistoryWidth * kHistory);
    const Vector<6> densities = motion.own_densities(body_.noise) * (motion.kind != kStill);
    row[0] = dt, row[16] = motion.kind == kInertial;
    Eigen::Map<Vector3>{row + 13} = steady_rate(motion);
    for (int i = 0; i < 3; ++i) {
      const double kept = std::fmax(1 - densities[3 + i] * dt / velocity_variance_[i], 0.0);
      row[1 + i] = change[i] / dt, row[4 + i] = (kept * change[3 + i] + (1 - kept) * gain[i]) / dt;
      row[7 + i] = densities[i], row[10 + i] = kept;
      row[17 + i] = (1 - kept) * velocity_variance_[i] / dt;
    }
  }

  Vector<6> move(const Motion& motion, double dt) {
    if (dt <= 0) return Vector<6>::Zero();
    const Noise& noise = body_.noise;
    const Pose before = body_pose(mean_.x);
    const Vector3 u = mean_.velocity();
    const bool inertial = motion.kind == kInertial;
    if (!inertial) dt = std::min(dt, kMaxBlind);
    ByState<9> F;
    const Vector3 turn =
        inertial ? mean_.integrate(motion, dt, noise.gravity, F) : mean_.coast(motion, dt, F);
    if (reset_) F.leftCols<9>() = product(F.leftCols<9>(), *reset_), reset_.reset();
    if (body_.dim == kCalibratedDim)
      joint_.transform(body_.start, view_of(F));
    else
      joint_.transform(body_.start, view_of(Matrix<9, kDim>(F.leftCols<kDim>())));
    const Vector<6> q = motion.own_densities(noise) * dt;
    for (int i = 0; i < 3; ++i) {
      if (inertial) P(i, i) += q[i];
      P(3 + i, 3 + i) += q[3 + i] * dt * dt / 3;
      P(6 + i, 3 + i) = P(3 + i, 6 + i) += q[3 + i] * dt / 2;
      P(6 + i, 6 + i) += q[3 + i];
      P(9 + i, 9 + i) += squared(noise.gyro_walk) * dt;
      P(12 + i, 12 + i) += squared(noise.accel_walk) * dt;
    }
    if (!inertial) {  // The velocity turns with the body.
      Matrix<9, 3> G;
      G << Matrix3::Identity(), Matrix3::Zero(), -skew(u);
      const Matrix<9, 9> Q = congruent(G, Matrix3(q.head<3>().asDiagonal()));
      for (int i = 0; i < 9; ++i)
        for (int j = 0; j < 9; ++j) P(i, j) += Q(i, j);
    }
    if (double* T = body_.T_odom_body)
      (Pose::of(T) * before.inverse() * body_pose(mean_.x)).store(T);
    return (Vector<6>() << turn, mean_.velocity() - u).finished();
  }

  bool stand(const Motion& motion, double dt) {
    const Noise& noise = body_.noise;
    apply_reset();
    const double walks[] = {kParkedWalk, kParkedWalk, kParkedSpeedSigma, noise.gyro_walk,
                            noise.accel_walk};
    for (int i = 0; i < kDim; ++i) P(i, i) += squared(walks[i / 3]) * dt;
    const Vector3 up = noise.gravity * mean_.R().row(2).transpose();
    ByState<3> J_a;
    Vector<9> value, variance;
    value << motion.gyro - mean_.at(15), mean_.true_force(motion, J_a) - up, -mean_.velocity();
    ByState<9> H = ByState<9>::Zero();
    H.middleRows<3>(3) = -J_a;
    H.block<3, 3>(0, 9) = H.block<3, 3>(6, 6) = Matrix3::Identity();
    H.block<3, 3>(3, 0) = skew(up);
    H.block<3, 3>(6, 0) = skew(mean_.velocity());
    variance << motion.densities(noise) / dt, Vector3::Constant(squared(kParkedSpeedSigma));
    return update<9>(value, H, variance, INFINITY);
  }

  template <int M>
  bool update(const Vector<M>& value, const ByState<M>& dense, const Vector<M>& variance,
              double gate) {
    apply_reset();
    Sparse H(M);
    H.add(body_.start, view_of(dense));
    Matrix<M, M> R = variance.asDiagonal();
    Innovation innovation = joint_.innovate(H, value.data(), view_of(R));
    if (innovation.distance > body_.limit) return false;
    if (innovation.distance > gate) {
      R *= innovation.distance / gate;
      innovation = joint_.innovate(H, value.data(), view_of(R));
    }
    joint_.update(H, innovation, 1);
    reset_ = joint_.move_mean(body_.at, body_.start, body_.dim);
    return true;
  }

  void note_steady(const Record& record, const Motion& motion, bool has_wheels) {
    const Vector3 rate = steady_rate(motion);
    const Vector3 u = mean_.velocity();
    const Vector3 trend(record.motion[kWheelTrend], record.motion[kWheelTrend + 1], 0);
    Eigen::Map<Vector<12>> steady(body_.steady);
    steady << rate, u, rate, (has_wheels ? Vector3(trend - rate.cross(record.lever)) : u);
    if (motion.kind == kStill) steady.setZero();
  }

  Joint& joint_;
  const Body& body_;
  Mean mean_;
  std::optional<Motion> wheel_motion_;
  Vector3 velocity_variance_;
  std::optional<Matrix<9, 9>> reset_;
};

struct PoseAt {
  Pose T_map_body;
  Vector<6> twist;
  ByState<6> J;
  Vector<6> variance;
};

inline Vector3 rate_change(const double* history, int index) {
  const int first = std::clamp(index - 1, 0, kHistory - 3);
  const double* row = history + kHistoryWidth * first;
  if (row[2 * kHistoryWidth] == 0) return Vector3::Zero();
  const Vector3 a(row + 1), b(row + kHistoryWidth + 1), c(row + 2 * kHistoryWidth + 1);
  return (a - c) / 2 + (first + 1 - index) * (a - 2 * b + c);
}

inline PoseAt pose_at(double* x, const Body& body, double stamp) {
  const Vector3 u = Mean{x + body.at, false}.velocity();
  const double late = body.stamp - stamp;
  double left = late, bent = 0;
  Vector<6> way = Vector<6>::Zero(), twist;
  Vector<6> variance = Vector<6>::Zero();
  Vector3 lasting = Vector3::Zero(), kept = Vector3::Ones();
  Vector3 steady_turn = Vector3::Zero();
  twist << Vector3::Zero(), u;
  const double* row = body.history;
  for (int index = 1;; ++index, row += kHistoryWidth) {
    const double dt = index == kHistory || row[kHistoryWidth] == 0 ? left : std::min(left, row[0]);
    const Vector3 gain = Vector3(row + 4) * dt;
    twist.head<3>() = Vector3(row + 1);
    way += twist * dt, way.tail<3>() -= gain * (dt / 2);
    twist.tail<3>() -= gain;
    if (dt > 0 && row[0] > 0) kept = kept.cwiseProduct(Vector3(row + 10));
    variance.head<3>() += Vector3(row + 7) * std::abs(dt), lasting += kept * dt;
    variance.tail<3>() += Vector3(row + 17) * (std::abs(dt) * late * late / 3);
    const double part = std::clamp(dt, -row[0], row[0]);
    bent = row[0] > 0 ? part * (row[0] - part) / (2 * row[0]) : 0;
    steady_turn += Vector3(row + 13) * dt;
    if (!(std::abs(left -= dt) > 0)) break;
  }
  const Vector3 bend = rate_change(body.history, (row - body.history) / kHistoryWidth) * bent;
  way.head<3>() += bend, variance.head<3>() += bend.cwiseAbs2();
  twist.head<3>() = Vector3(row + 13);
  const Pose T_now_then = Pose::exp(-way);
  ByState<6> J = ByState<6>::Zero();
  J.leftCols<6>() = T_now_then.inverse().Ad();
  J.block<3, 3>(3, 0) -= lasting.asDiagonal() * skew(u);
  J.block<3, 3>(3, 6) = Matrix3((-lasting).asDiagonal());
  if (body.dim > kDim) {
    const Vector3 by_wheels = Vector3::Constant(late) - lasting;
    J(3, 19) = by_wheels.x() * u.x(), J(4, 20) = by_wheels.y() * u.y();
    J(3, 23) = by_wheels.x() * u.y(), J(4, 23) = -by_wheels.y() * u.x();
  }
  if (row[16] > 0) {
    J.block<3, 3>(0, 9) = late * Matrix3::Identity();
    if (body.dim > kDim) J.block<3, 4>(0, 15) << steady_turn, skew(way.head<3>());
  }
  return {body_pose(x + body.at) * T_now_then, twist, J, variance};
}

}  // namespace lie_ekf
