// The layout of lie_ekf_core.models.fault_witness.pack_testimony.
#pragma once

namespace lie_ekf {

struct Testimony {
  double rows, mount, delay, T_frame_body[16], value[6], H[36], R[36];
};
constexpr int kPacked = sizeof(Testimony) / sizeof(double);

}  // namespace lie_ekf
