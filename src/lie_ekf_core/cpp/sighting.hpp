// A detection against its prediction. lie_ekf_core/models/sighting.py states it in NumPy.
#pragma once

#include "lie.hpp"

namespace lie_ekf {

constexpr int kColumns = 34;

// The first `rows` rows of each are in use.
struct Compared {
  int rows = 0;
  Vector<6> value, tangent;
  Matrix<6, kColumns> J;
  Pose T_camera_marker;
};

inline Compared compare(const Pose& T_map_body, const Pose& T_body_camera,
                        const Pose& T_map_carrier, const Pose& T_carrier_marker,
                        const Pose& detected, double size, bool position_only) {
  const Pose T_body_marker = T_map_body.inverse() * T_map_carrier * T_carrier_marker;
  Compared result;
  const Pose& predicted = result.T_camera_marker = T_body_camera.inverse() * T_body_marker;
  if (!(predicted.p.z() > size)) return result;

  Matrix<8, 6> by_pose;
  Vector<8> miss, pixels;
  for (int i = 0; i < 4; ++i) {
    const Vector3 corner(i == 0 || i == 3 ? -size / 2 : size / 2, i < 2 ? size / 2 : -size / 2, 0);
    const Vector3 a = predicted.R * corner + predicted.p, b = detected.R * corner + detected.p;
    for (int k = 0; k < 2; ++k) {
      const Vector3 by_position = (predicted.R.row(k) - a[k] / a.z() * predicted.R.row(2)) / a.z();
      by_pose.row(2 * i + k) << corner.cross(by_position).transpose(), by_position.transpose();
      pixels[2 * i + k] = a[k] / a.z();
      miss[2 * i + k] = b[k] / b.z() - a[k] / a.z();
    }
  }
  const Matrix6 L = lower_root(Matrix6(by_pose.transpose().lazyProduct(by_pose)));
  const Matrix6 U = L.transpose(), U_inverse = lower_inverse(L).transpose();
  const Matrix<6, 8> Q_t = U_inverse.transpose().lazyProduct(by_pose.transpose());

  Matrix<6, kColumns> J = Matrix<6, kColumns>::Zero();
  J.leftCols<6>() = -T_body_marker.inverse().Ad();
  J.middleCols<6>(6) = -Pose{T_body_marker.R, T_body_marker.p - T_body_camera.p}.inverse().Ad();
  J.block<3, 1>(3, 12) = predicted.R.transpose() * predicted.p;
  J.middleCols<6>(14).setIdentity();
  J.middleCols<6>(20) = T_carrier_marker.inverse().Ad();
  result.J = product(U, J);
  result.J.col(13) = Q_t.lazyProduct(pixels);
  result.J.rightCols<8>() = Q_t;
  if (!position_only) {
    result.rows = 6;
    result.value = Q_t.lazyProduct(miss);
    result.tangent = U_inverse.lazyProduct(result.value);
    return result;
  }
  const Matrix<3, 6> pick = U_inverse.bottomRows<3>();
  const Matrix3 spread = pick.lazyProduct(pick.transpose());
  const Matrix3 whiten = lower_inverse(lower_root(spread)) / std::sqrt(2.0);
  result.rows = 3;
  result.tangent.head<3>() = predicted.R.transpose() * (detected.p - predicted.p);
  result.value.head<3>() = whiten * result.tangent.head<3>();
  result.J.topRows<3>() = product(product(whiten, pick), result.J);
  return result;
}

// These three are in lie_ekf_core/models/marker.py.
inline Matrix<8, 10> corner_modes(const Matrix3& R) {
  const double angle = std::atan2(R(1, 0), R(0, 0)), half = std::sqrt(0.5);
  double c = std::cos(angle), s = std::sin(angle);
  Matrix<8, 10> modes = Matrix<8, 10>::Zero();
  for (int i = 0; i < 4; ++i, std::swap(c, s), c = -c) {
    const double waves[] = {0.5, half * c, half * s, (c * c - s * s) / 2, s * c};
    for (int k = 0; k < 5; ++k) modes(2 * i, 2 * k) = modes(2 * i + 1, 2 * k + 1) = waves[k];
  }
  return modes;
}

inline bool is_ambiguous(double depth, double size, double sigma, double direction_variance) {
  return direction_variance > squared(0.1) && squared(size / depth) < 8 * sigma;
}

inline bool is_flipped(const Pose& detected, const Vector3& normal, double size, double sigma) {
  const Vector3 own = detected.R.col(2), &p = detected.p;
  const double range2 = p.squaredNorm(), lean2 = 1 - squared(normal.dot(p)) / range2;
  return own.dot(normal) < own.dot(p) * normal.dot(p) / range2 &&
         lean2 > std::max(size * size / range2, 4 * sigma * std::sqrt(range2) / size);
}

}  // namespace lie_ekf
