// One robot's EKF over its record of motion. lie_ekf_core/kernel/reference.py states it in NumPy.
#pragma once

#include <algorithm>
#include <optional>

#include "lie.hpp"

namespace lie_ekf {

constexpr int kSize = 21, kDim = 15, kCalibratedDim = 24;
enum Kind { kInertial, kStill, kWheels, kBlind };
constexpr double kParkedWalk = 5e-5, kParkedSpeedSigma = 1e-3, kWheelTurnNoise = 0.02;
constexpr double kMaxBlind = 10;

struct Noise {
  double gyro, accel, gyro_walk, accel_walk, gravity;
};
struct Motion {
  int kind;
  Vector3 gyro, accel;
  Vector<6> shake;
  Vector3 trend;
};
struct Wheels {
  Vector3 velocity, variance, lever;
  std::optional<Vector<2>> trend;
  double gate;
};
struct Doubt {
  double velocity, lasted, position, tilt, gyro_bias, accel_bias;
};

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

// N is the tangent's dimension: kDim, or kCalibratedDim.
template <int N>
struct Robot {
  static constexpr bool kCalibrated = N > kDim;
  Vector<N + kSize - kDim> x;
  Matrix<N, N> P, Phi, Psi;
  Vector<N> theta;
  double misfit = 0;
  Pose T_before_after{Matrix3::Identity(), Vector3::Zero()};
  bool tracked = false;

  Eigen::Map<Matrix3> R() { return Eigen::Map<Matrix3>(x.data()); }
  Eigen::Map<Vector3> at(int index) { return Eigen::Map<Vector3>(x.data() + index); }

  void track() {
    tracked = true;
    Phi.setIdentity();
    Psi.setZero();
    theta.setZero();
  }

  Matrix3 misalignment(bool scaled) {
    if constexpr (kCalibrated) return (1 - scaled * x[21]) * Matrix3::Identity() + skew(at(22));
    return Matrix3::Identity();
  }

  Vector3 true_rate(const Motion& motion, Matrix<3, N>& J) {
    J.setZero();
    if (motion.kind > kStill) return motion.gyro;
    const Matrix3 M = misalignment(true);
    J.template middleCols<3>(9) = -M;
    if constexpr (kCalibrated) {
      J.col(15) = at(15) - motion.trend;
      J.template middleCols<3>(16) = -skew(motion.gyro - at(15));
    }
    return M * (motion.gyro - at(15));
  }

  Vector3 true_force(const Motion& motion, Matrix<3, N>& J) {
    J.setZero();
    const Matrix3 M = misalignment(false);
    J.template middleCols<3>(12) = -M;
    if constexpr (kCalibrated) J.template middleCols<3>(16) = -skew(motion.accel - at(18));
    return M * (motion.accel - at(18));
  }

  Vector3 point_velocity(const Vector3& lever, const Motion& motion, Matrix<3, N>& H) {
    Matrix<3, N> J;
    const Vector3 u = R().transpose() * at(12), w = true_rate(motion, J);
    H = sparse_times(skew(-lever), J);
    H.template leftCols<3>() = skew(u);
    H.template middleCols<3>(6).setIdentity();
    return u + w.cross(lever);
  }

  Vector3 wheel_innovation(const Wheels& wheels, const Motion& motion, Matrix<3, N>& H) {
    if constexpr (kCalibrated) {
      const Vector3 h = point_velocity(wheels.lever + Vector3(x[27], x[28], 0), motion, H);
      Vector3 steady = motion.trend;
      if (motion.kind <= kStill) steady = misalignment(true) * (steady - at(15));
      H.template middleCols<2>(21) = skew(steady).leftCols<2>();
      const Matrix3 M = (Matrix3() << 1 + x[25], x[29], 0, -x[29], 1 + x[26], 0, 0, 0, 1).finished();
      H = sparse_times(M, H);
      for (int i = 0; i < 2; ++i) H(i, 19 + i) = wheels.trend ? (*wheels.trend)[i] / M(i, i) : h[i];
      H(0, 23) = h.y(), H(1, 23) = -h.x();
      return wheels.velocity - M * h;
    }
    return wheels.velocity - point_velocity(wheels.lever, motion, H);
  }

  // P = F P F^T, for an F that differs from the identity only in these first nine rows.
  template <int Width>
  void transform(const Matrix<9, Width>& F) {
    const Matrix<9, N> top = sparse_times(F, P);
    const Matrix<9, 9> corner = sparse_times(F, Matrix<N, 9>(top.transpose()));
    P.template topRows<9>() = top;
    P.template leftCols<9>() = top.transpose();
    P.template topLeftCorner<9, 9>() = (corner + corner.transpose()) / 2;
    if (tracked) Phi.template topRows<9>() = sparse_times(F, Phi);
  }

  // L^-1 for S = L L^T, and H P.
  template <int M>
  Matrix<M, M> whitener(const Matrix<M, N>& H, const Vector<M>& variance, Matrix<M, N>& HP) {
    HP = sparse_times(H, P);
    Matrix<M, M> S = H.lazyProduct(HP.transpose());
    S.diagonal() += variance;
    return lower_inverse(lower_root(S));
  }

  template <int M>
  void update(const Vector<M>& innovation, const Matrix<M, N>& H, const Vector<M>& variance,
              double gate = INFINITY) {
    Matrix<M, N> HP;
    Matrix<M, M> whiten = whitener(H, variance, HP);
    const double distance = whiten.lazyProduct(innovation).squaredNorm();
    if (distance > gate) whiten = whitener(H, Vector<M>(variance * distance / gate), HP);
    const Matrix<M, N> G = sparse_times(whiten, HP);
    const Matrix<N, M> G_t = G.transpose();
    const Vector<M> white = whiten.lazyProduct(innovation);
    P -= sparse_times(G_t, G);
    if (tracked) {
      const Matrix<M, N> A = sparse_times(whiten, sparse_times(H, Phi));
      const Matrix<N, M> A_t = A.transpose();
      Psi += sparse_times(A_t, A);
      theta += A_t.lazyProduct(white);
      misfit = std::max(misfit, distance);
      Phi -= sparse_times(G_t, A);
    }
    const Vector<N> correction = G_t.lazyProduct(white);
    transform(retract(x.data(), correction.data(), N));
  }

  void add_noise(const Vector3& gyro, const Vector3& accel, double dt, const Noise& noise) {
    for (int i = 0; i < 3; ++i) {
      const double q = accel[i] * dt;
      P(i, i) += gyro[i] * dt;
      P(3 + i, 3 + i) += q * dt * dt / 3;
      P(6 + i, 3 + i) = P(3 + i, 6 + i) += q * dt / 2;
      P(6 + i, 6 + i) += q;
      P(9 + i, 9 + i) += noise.gyro_walk * noise.gyro_walk * dt;
      P(12 + i, 12 + i) += noise.accel_walk * noise.accel_walk * dt;
    }
  }

  static Vector<6> densities(const Motion& motion, const Noise& noise) {
    Vector<6> squared = motion.shake;
    squared.head<3>().array() += noise.gyro * noise.gyro;
    squared.tail<3>().array() += noise.accel * noise.accel;
    return squared;
  }

  void integrate(const Motion& motion, double dt, const Noise& noise) {
    Matrix<3, N> J_w, J_a;
    const Turn turn(true_rate(motion, J_w) * dt);
    const Matrix3 J = turn.Jr * dt, back = turn.R.transpose();
    const Vector3 dv = J * true_force(motion, J_a);
    R() = Matrix3(R() * turn.R);
    const Vector3 dv_map = R() * dv - Vector3(0, 0, noise.gravity * dt);
    at(9) += (at(12) + 0.5 * dv_map) * dt;
    at(12) += dv_map;
    Matrix<9, N> F;
    F.template topRows<3>() = sparse_times(J, J_w);
    F.template bottomRows<3>() = sparse_times(J, J_a) - sparse_times(skew(0.5 * dt * dv), J_w);
    F.template block<3, 3>(0, 0) = F.template block<3, 3>(6, 6) = back;
    F.template block<3, 3>(6, 0) = -skew(dv) * back;
    F.template middleRows<3>(3) = F.template bottomRows<3>() * (0.5 * dt);
    F.template block<3, 3>(3, 3) = back;
    F.template block<3, 3>(3, 6) = back * dt;
    transform(F);
    const Vector<6> squared = densities(motion, noise);
    add_noise(squared.head<3>(), squared.tail<3>(), dt, noise);
  }

  void stand(const Motion& motion, double dt, const Noise& noise) {
    const double walks[] = {kParkedWalk, kParkedWalk, kParkedSpeedSigma, noise.gyro_walk,
                            noise.accel_walk};
    for (int i = 0; i < kDim; ++i) P(i, i) += walks[i / 3] * walks[i / 3] * dt;
    const Vector3 up = noise.gravity * R().row(2).transpose();
    Matrix<3, N> J_a;
    Vector<9> innovation, variance;
    innovation << motion.gyro - at(15), true_force(motion, J_a) - up, -R().transpose() * at(12);
    Matrix<9, N> H = Matrix<9, N>::Zero();
    H.template middleRows<3>(3) = -J_a;
    H.template block<3, 3>(0, 9) = H.template block<3, 3>(6, 6) = Matrix3::Identity();
    H.template block<3, 3>(3, 0) = skew(up);
    H.template block<3, 3>(6, 0) = skew(-innovation.tail<3>());
    variance << densities(motion, noise) / dt,
        Vector3::Constant(kParkedSpeedSigma * kParkedSpeedSigma);
    update(innovation, H, variance);
  }

  void coast(const Motion& motion, double dt, const Noise& noise) {
    const Turn turn(motion.gyro * dt);
    const Matrix3 J = turn.Jr * dt, back = turn.R.transpose();
    const Vector3 u = R().transpose() * at(12);
    const Matrix3 U = skew(u);
    R() = Matrix3(R() * turn.R);
    at(9) += R() * (J * u);
    at(12) = R() * u;
    Matrix<9, 9> F = Matrix<9, 9>::Identity();
    F.block<3, 3>(0, 0) = F.block<3, 3>(3, 3) = back;
    F.block<3, 3>(3, 0) = J * U - skew(J * u) * back;
    F.block<3, 3>(3, 6) = J;
    F.block<3, 3>(6, 0) = U * (Matrix3::Identity() - back);
    transform(F);
    add_noise(Vector3::Zero(), Vector3::Constant(0.25), dt, noise);
    const double yaw = motion.kind == kWheels ? kWheelTurnNoise + 0.1 * std::abs(motion.gyro.z())
                                              : 0.05 + 0.5 * std::min(dt, 1.0);
    Matrix<9, 3> G;
    G << Matrix3::Identity(), Matrix3::Zero(), -U;
    G = G.lazyProduct(Matrix3(Vector3(kWheelTurnNoise, kWheelTurnNoise, yaw).asDiagonal())).eval();
    P.template topLeftCorner<9, 9>() += G.lazyProduct(G.transpose()) * dt;
  }

  void add_doubt(const Doubt& doubt) {
    const Vector3 up = R().row(2).transpose();
    const double v = doubt.velocity, way = v * doubt.lasted;
    P.template topLeftCorner<3, 3>() +=
        doubt.tilt * doubt.tilt * (Matrix3::Identity() - up * up.transpose());
    for (int i = 0; i < 3; ++i) {
      P(3 + i, 3 + i) += way * way + doubt.position * doubt.position;
      P(6 + i, 3 + i) = P(3 + i, 6 + i) += way * v;
      P(6 + i, 6 + i) += v * v;
      P(9 + i, 9 + i) += doubt.gyro_bias * doubt.gyro_bias;
      P(12 + i, 12 + i) += doubt.accel_bias * doubt.accel_bias;
    }
  }

  void move(const Motion& motion, double dt, const Noise& noise) {
    if (motion.kind == kStill) return stand(motion, dt, noise);
    const Pose before{R(), at(9)};
    if (motion.kind == kInertial) integrate(motion, dt, noise);
    else coast(motion, std::min(dt, kMaxBlind), noise);
    if (tracked) T_before_after = T_before_after * (before.inverse() * Pose{R(), at(9)});
  }

  void fuse(const Wheels& wheels, const Motion& motion) {
    Matrix<3, N> H;
    const Vector3 innovation = wheel_innovation(wheels, motion, H);
    update(innovation, H, wheels.variance, wheels.gate);
  }
};

}  // namespace lie_ekf
