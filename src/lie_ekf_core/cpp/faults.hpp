// The fault modes' model of a record. lie_ekf_core/models/preintegration.py, fault_model.py,
// fault_wheels.py and fault_witness.py state it in NumPy, and explain its numbers.
#pragma once

#include <vector>

#include "record.hpp"
#include "testimony.hpp"

namespace lie_ekf::faults {

using Dynamic = Matrix<Eigen::Dynamic, Eigen::Dynamic>;
using DynamicVector = Eigen::VectorXd;

constexpr int kVelocity = 0, kGravity = 3, kGyroBias = 6, kAccelBias = 9, kGyroError = 12;
constexpr int kAccelError = 15, kWheelError = 18, kTurning = 21, kRamp = 22, kRocking = 25;
constexpr int kGyroScale = 27, kBySpeed = 28, kByTurn = 32, kTurnScale = 34, kLag = 35;
constexpr int kSidewaysScale = 36, kCore = 37;
constexpr double kMinExcitation = 0.03;

struct WheelMean {
  int rows;
  Vector<4> twist, variance;
  Vector3 lever;
  double before_end;
  Vector3 dv;
};
struct Preintegrated {
  double stamp, dt;
  bool inertial;
  Vector3 turn, dv, dp;
  Vector<6> densities;
  std::optional<WheelMean> wheels;
};
struct Transition {
  Dynamic F;
  DynamicVector shift;
  Dynamic Q;
};
struct Observed {
  DynamicVector z;
  Dynamic H, R;
};
struct Linearized {
  Preintegrated record;
  Transition transition;
  Vector<kCore> about, end;
  Pose T_start_end;
  Vector<6> twist;
  Matrix<6, kCore> moved;
};
// The layout of the NumPy array.
struct WheelMemory {
  double last[2][4], changed[2][4], speeds[2], skid, count;
};

inline Preintegrated preintegrate(const Record& record, const Noise& noise) {
  Vector3 turn = Vector3::Zero(), dv = turn, dp = turn;
  WheelMean sum{3, Vector<4>::Zero(), Vector<4>::Zero(), record.lever, 0, turn};
  double count = 0;
  Motion worst = record.half(0).motion;
  for (int index = 0; index < 2; ++index) {
    const Half half = record.half(index);
    if (!(half.end > half.start)) continue;
    const Motion& motion = half.motion;
    const double dt = std::min(half.end - half.start, kMaxBlind / 2),
                 t = half.wheels_stamp - half.start;
    const Vector3 force = motion.accel + turn.cross(motion.accel),
                  sweep = motion.gyro.cross(motion.accel);
    if (half.has_wheels) {
      sum.twist.head<3>() += half.velocity, sum.variance.head<3>() += half.variance;
      sum.before_end += record.end - half.wheels_stamp;
      sum.dv += dv + (force + sweep * (t / 2)) * t, ++count;
    }
    dp += (dv + (force / 2 + sweep * (dt / 6)) * dt) * dt;
    dv += (force + sweep * (dt / 2)) * dt, turn += motion.gyro * dt;
    if (motion.kind > worst.kind) worst = motion;
  }
  Preintegrated result{record.end,
                       std::min(record.end - record.start, kMaxBlind),
                       worst.kind <= kStill,
                       turn,
                       dv,
                       dp,
                       worst.densities(noise),
                       {}};
  if (count == 0) return result;
  sum.twist /= count, sum.variance /= count * count, sum.before_end /= count;
  sum.dv = dv - sum.dv / count;
  if (record.turn)
    sum.rows = 4, sum.twist[3] = (*record.turn)[0], sum.variance[3] = (*record.turn)[1];
  result.wheels = sum;
  return result;
}

inline Linearized linearize(const Preintegrated& record, const Vector<kCore>& about,
                            const Noise& imu) {
  const double dt = record.dt;
  const Matrix3 I = Matrix3::Identity();
  Vector3 turn = record.turn, way;
  Matrix<3, kCore> by_turn = Matrix<3, kCore>::Zero(), by_gain = by_turn;
  if (record.inertial) {
    by_turn.middleCols<3>(kGyroBias) = by_turn.middleCols<3>(kGyroError) = -dt * I;
    by_turn(2, kGyroScale) = std::abs(turn.z()) > kMinExcitation * dt ? -turn.z() : 0;
    turn += by_turn.lazyProduct(about);
  }
  const Matrix3 R = Turn(turn).R, back = R.transpose();
  const Vector3 u = about.head<3>();
  Dynamic F = Dynamic::Identity(kCore, kCore), Q = Dynamic::Zero(kCore, kCore);
  Vector<kCore> end = about;
  if (record.inertial) {
    by_gain.middleCols<3>(kGravity) = -dt * I;
    by_gain.middleCols<3>(kAccelBias) = by_gain.middleCols<3>(kAccelError) = (R + I) * (-dt / 2);
    by_gain -= product(skew(record.dv / 2), by_turn);
    const Vector3 gain = by_gain.lazyProduct(about);
    end.head<3>() = back * (u + record.dv + gain), way = (u + gain / 2) * dt + record.dp;
    by_gain = product(back, by_gain), F.topLeftCorner<3, 3>() = back;
    F.topRows<3>() += by_gain + product(skew(end.head<3>()), by_turn);
  } else {
    way = (R + I) * u * (dt / 2);
  }
  end.segment<3>(kGravity) = back * about.segment<3>(kGravity);
  F.block<3, 3>(kGravity, kGravity) = back;
  F.middleRows<3>(kGravity) += product(skew(end.segment<3>(kGravity)), by_turn);
  Matrix<6, kCore> moved;
  moved << by_turn, by_gain * (dt / 2);
  moved.block<3, 3>(3, kVelocity) = back * dt;

  const double speed = record.wheels ? std::abs(record.wheels->twist[0]) : 0;
  const double by_way = std::exp(-speed * dt / 100), by_angle = std::exp(-std::abs(turn.z()) / 400);
  const double sigmas[] = {0.02, 0.04, 0.03, 0.04, 0.05, 0.03, 0.08, 0.3};
  for (int i = kGyroScale; i < kLag; ++i) {
    const double kept = F(i, i) = i >= kBySpeed && i < kByTurn ? by_way : by_angle;
    end[i] *= kept, Q(i, i) = (1 - kept * kept) * squared(sigmas[i - kGyroScale]);
  }
  Matrix<6, 3> G;
  G << skew(end.head<3>() * double(record.inertial)), skew(end.segment<3>(kGravity));
  Q.topLeftCorner<6, 6>() = congruent(G, Matrix3(record.densities.head<3>().asDiagonal())) * dt;
  for (int i = 0; i < 3; ++i) {
    F(kWheelError + i, kRamp + i) = dt, end[kWheelError + i] += dt * about[kRamp + i];
    Q(i, i) += record.densities[3 + i] * dt;
    Q(kGyroBias + i, kGyroBias + i) = squared(std::max(imu.gyro_walk, 2e-4)) * dt;
    Q(kAccelBias + i, kAccelBias + i) = squared(std::max(imu.accel_walk, 3e-3)) * dt;
  }
  Vector<6> twist;
  twist << turn / dt, (way + back * way) / (2 * dt);
  DynamicVector shift = end - F.lazyProduct(about);
  return {record, {std::move(F), std::move(shift), std::move(Q)}, about, end, {R, way}, twist,
          moved};
}

inline Observed wheel_rows(const Linearized& model, const double* speeds, double rate,
                           const Vector<4>& slope, const Vector<4>& variance) {
  const WheelMean& wheels = *model.record.wheels;
  const double back = wheels.before_end;
  const Vector3 w = model.twist.head<3>();
  const Matrix<3, kCore> by_rate = model.moved.topRows<3>() / model.record.dt;
  Matrix<4, kCore> H;
  H << product(skew(-wheels.lever - model.end.head<3>() * back), by_rate),
      std::max(1 + model.end[kTurnScale], 0.5) * by_rate.row(2);
  Vector<4> offset;
  offset << w.cross(wheels.lever), w.z();
  offset -= H.lazyProduct(model.end);
  H.topLeftCorner<3, 3>().setIdentity();
  if (model.record.inertial) {
    const Matrix3 turned = H.topLeftCorner<3, 3>() = Matrix3::Identity() + skew(w * back);
    for (const int at : {kGravity, kAccelBias, kAccelError}) H.block<3, 3>(0, at) = turned * back;
    offset.head<3>() -= turned * (Turn(model.record.turn).R.transpose() * wheels.dv);
  }
  H.middleCols<4>(kWheelError).setIdentity();
  H.block<3, 3>(0, kRamp) = -back * Matrix3::Identity();
  H.middleCols<4>(kBySpeed) = speeds[0] * Matrix<4, 4>::Identity();
  H(0, kByTurn) = H(1, kByTurn + 1) = H(3, kByTurn + 2) = rate;
  H.col(kLag) = -slope, H(1, kSidewaysScale) = speeds[1];
  const int rows = model.record.inertial ? wheels.rows : 3;
  return {(wheels.twist - offset).head(rows), H.topRows(rows),
          (variance + wheels.variance).head(rows).asDiagonal()};
}

inline std::vector<Observed> observe_wheels(const Linearized& model, WheelMemory& memory) {
  const Preintegrated& record = model.record;
  if (!record.wheels) return {};
  const WheelMean& wheels = *record.wheels;
  const double dt = record.dt, wz = model.twist[2], rate = std::abs(wz) > kMinExcitation ? wz : 0;
  const Vector<4> now[] = {wheels.twist, {model.end[0], model.end[1], model.end[2], wz}};
  Vector<4> slope, variance;
  for (int k = 0; k < 2; ++k)
    for (int i = 0; i < 4; ++i) {
      double change =
          (now[k][i] - std::exchange(memory.last[k][i], now[k][i])) * (memory.count > 0);
      if (k == 0)
        slope[i] = change;
      else if (i < 3)
        change = now[1][i] - model.about[i];
      double& recent = memory.changed[k][i] *= 0.75;
      if (std::abs(change) >= std::abs(recent)) recent = change;
    }
  memory.count = std::min(memory.count + 1, 600.0);
  memory.skid +=
      (squared(std::min(std::abs(model.about[kTurning]), 0.2)) - memory.skid) / memory.count;
  for (int i = 0; i < 2; ++i)
    if (std::abs(wheels.twist[i] - memory.speeds[i]) >
        kMinExcitation + 0.2 * std::abs(memory.speeds[i]))
      memory.speeds[i] = std::abs(wheels.twist[i]) > kMinExcitation ? wheels.twist[i] : 0;
  for (int i = 0; i < 4; ++i) {
    const double felt = memory.changed[1][i];
    variance[i] =
        std::min(squared(memory.changed[0][i]), squared(felt)) * squared(std::min(0.05 / dt, 1.0));
    if (i < 3) {
      variance[i] += squared(0.02 * std::hypot(memory.speeds[0], memory.speeds[1]));
      variance[i] += std::min(record.densities[3 + i], squared(0.1)) * wheels.before_end;
    } else {
      variance[i] += squared(0.05 * rate) + 20 * memory.skid + record.densities[2] / dt;
    }
    slope[i] = std::clamp(slope[i], std::min(felt, 0.0), std::max(felt, 0.0));
    slope[i] *= (std::abs(slope[i]) > kMinExcitation) / dt;
  }
  std::vector<Observed> found{wheel_rows(model, memory.speeds, rate, slope, variance)};
  if (record.inertial && wheels.twist.head<2>().norm() < kMinExcitation) {
    Matrix<2, kCore> H = model.moved.topRows<2>() / -dt;
    const Vector<2> z = model.twist.head<2>() + H.lazyProduct(model.about);
    H.middleCols<2>(kRocking).setIdentity();
    const double sway =
        squared(0.05) + squared(0.15 * wz) + record.densities.head<2>().maxCoeff() / dt;
    found.push_back({z, H, sway * Matrix<2, 2>::Identity()});
  }
  return found;
}

struct Slot {
  double stamp;
  bool of_velocity;
  const Testimony* last;
  bool is_new, spoke;
  double* T_frame_body;
};

inline Matrix6 pose_noise(const Linearized& model, const Vector<6>& change, const Testimony& last) {
  const double moving = model.twist.head<3>().norm() + model.twist.tail<3>().norm();
  Vector<6> densities;
  densities << model.record.densities.head<3>().array() + squared(0.001) +
                   (squared(0.006) + last.mount) * moving,
      Vector3::Constant(squared(0.003) + squared(0.012) * moving);
  return Matrix6((densities * model.record.dt).asDiagonal()) +
         change.lazyProduct(change.transpose()) * (5 * last.delay);
}

// Also moves the slot's pose to where the testimony was linear, and shifts its states to match.
inline Observed observe_witness(const Linearized& model, const Vector<6>& change, const Slot& slot,
                                int at, DynamicVector& shift) {
  const double back = model.record.stamp - slot.stamp, dt = model.record.dt;
  const Matrix6 by_own(slot.last->H);
  const int m = static_cast<int>(slot.last->rows);
  Dynamic H = Dynamic::Zero(6, at + 6);
  Vector<6> z(slot.last->value), error = Vector<6>::Zero();
  if (slot.of_velocity) {
    H.leftCols<3>() = H.middleCols<3>(at) = by_own.leftCols<3>();
    error.head<3>() = change.tail<3>() * (back / dt);
  } else {
    const Pose T_then_end = Pose::exp(model.twist * back);
    const Pose T_frame_end = Pose::of(slot.last->T_frame_body) * T_then_end;
    const Matrix<6, kCore> by_core = product(by_own, model.moved) * (-back / dt);
    H.rightCols<6>() = product(by_own, T_then_end.Ad()), H.leftCols<kCore>() = by_core;
    z += by_core.lazyProduct(model.about), error = change * (back * std::abs(dt - back) / (2 * dt));
    if (!slot.is_new)
      shift.segment<6>(at) += (T_frame_end.inverse() * Pose::of(slot.T_frame_body)).log();
    T_frame_end.store(slot.T_frame_body);
  }
  const Matrix6 R =
      Matrix6(slot.last->R) + congruent(by_own, Matrix6(error.cwiseAbs2().asDiagonal()));
  return {z.head(m), H.topRows(m), R.topLeftCorner(m, m)};
}

inline Transition with_witnesses(const Linearized& model, const Vector<6>& twist_before,
                                 const std::vector<std::optional<Slot>>& slots,
                                 std::vector<Observed>& observations) {
  Vector<6> change = model.twist - twist_before;
  change.tail<3>() = model.end.head<3>() - model.about.head<3>();
  const int size = kCore + 6 * static_cast<int>(slots.size());
  Transition all{Dynamic::Zero(size, size), DynamicVector::Zero(size), Dynamic::Zero(size, size)};
  auto& [F, shift, Q] = all;
  F.topLeftCorner(kCore, kCore) = model.transition.F,
                         Q.topLeftCorner(kCore, kCore) = model.transition.Q;
  shift.head(kCore) = model.transition.shift;
  std::vector<int> positions;
  int at = kCore - 6;
  for (const auto& slot : slots) {
    at += 6;
    if (!slot) continue;
    if (slot->is_new) {
      Q.diagonal().segment<6>(at) << Vector3::Constant(squared(0.3)), Vector3::Ones();
    } else if (slot->of_velocity) {
      F.block<6, 6>(at, at).setIdentity();
      Q.diagonal().segment<3>(at) = squared(0.003) + 5 * (0.05 * change.tail<3>()).array().square();
    } else {
      F.block<6, 6>(at, at) = model.T_start_end.inverse().Ad(),
                        F.block<6, kCore>(at, 0) = model.moved;
      shift.segment<6>(at) = -model.moved.lazyProduct(model.about);
      Q.block<6, 6>(at, at) = pose_noise(model, change, *slot->last);
      (Pose::of(slot->T_frame_body) * model.T_start_end).store(slot->T_frame_body);
      positions.push_back(at + 3);
    }
    if (slot->spoke) observations.push_back(observe_witness(model, change, *slot, at, shift));
  }
  const double dt = model.record.dt;
  for (const int row : positions)
    for (int i = 0; i < 3; ++i) {
      const double q = model.record.densities[3 + i];
      Q(row + i, i) = Q(i, row + i) = q * dt * dt / 2;
      for (const int column : positions) Q(row + i, column + i) += q * dt * dt * dt / 3;
    }
  return all;
}

}  // namespace lie_ekf::faults
