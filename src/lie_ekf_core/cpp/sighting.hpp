// A detection against its prediction. lie_ekf_core/models/sighting.py states it in NumPy.
#pragma once

#include "lie.hpp"

namespace lie_ekf {

constexpr int kColumns = 35;

struct Moving {
  Pose T_map_body;
  Vector<6> twist;
  double late;
  Pose T_body_part;

  Pose at_image() const { return Pose::exp(-late * twist) * T_body_part; }
};

// The first `rows` rows of each are in use.
struct Sighting {
  int rows = 0;
  Vector<6> value, tangent;
  Matrix<6, kColumns> J;
  Pose T_camera_marker;
};

inline Sighting sight(Moving camera, const Vector3& rotation, const Moving& marker,
                      const Pose& detected, double size, bool position_only) {
  camera.T_body_part.R = Turn(rotation).R * camera.T_body_part.R;
  const Pose T_body_camera = camera.at_image(), T_carrier_marker = marker.at_image();
  const Pose T_body_marker = camera.T_map_body.inverse() * marker.T_map_body * T_carrier_marker;
  Sighting result;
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
  J.middleCols<6>(15).setIdentity();
  J.middleCols<6>(21) = T_carrier_marker.inverse().Ad();
  J.col(14) = -J.leftCols<6>().lazyProduct(camera.twist).eval() -
              J.middleCols<6>(21).lazyProduct(marker.twist).eval();
  result.J = sparse_times(U, J);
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
  result.J.topRows<3>() = sparse_times(sparse_times(whiten, pick), result.J);
  return result;
}

}  // namespace lie_ekf
