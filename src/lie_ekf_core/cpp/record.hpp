// A record of motion. lie_ekf_core/models/record.py and inertial.py state it in NumPy.
#pragma once

#include <array>
#include <optional>

#include "lie.hpp"

namespace lie_ekf {

enum Kind { kInertial, kStill, kWheels, kBlind };
constexpr int kWidth = 46, kExtraNoise = 1, kGyroTrend = 7, kWheelTrend = 10, kInflation = 12;
constexpr int kHalves[] = {18, 32};
constexpr double kHalf = 0.05, kMaxBlind = 10, kWheelTurnNoise = 0.02, kBlindTurnNoise = 0.075;
constexpr double kUnseenAccel = 0.5;

struct Noise {
  double gyro, accel, gyro_walk, accel_walk, gravity;
};

struct Motion {
  int kind;
  Vector3 gyro, accel;
  Vector<6> extra_noise;
  Vector3 trend;

  // Squared, of the rate and of the force.
  Vector<6> densities(const Noise& noise) const {
    Vector<6> all = extra_noise;
    if (kind <= kStill) {
      all.head<3>().array() += squared(noise.gyro), all.tail<3>().array() += squared(noise.accel);
      return all;
    }
    const double yaw = kind == kWheels ? squared(kWheelTurnNoise + 0.1 * std::abs(gyro.z()))
                                       : squared(kBlindTurnNoise) + extra_noise[2];
    all << squared(kWheelTurnNoise), squared(kWheelTurnNoise), yaw,
        Vector3::Constant(squared(kUnseenAccel));
    return all;
  }

  bool turns_by_wheels() const { return kind == kWheels && accel.x() > 0; }

  Vector<6> own_densities(const Noise& noise) const {
    Vector<6> all = densities(noise);
    if (turns_by_wheels()) all[2] = squared(accel.x());
    return all;
  }
};

struct Half {
  double start, end;
  Motion motion;
  bool has_wheels;
  Vector3 velocity, variance;
  double wheels_stamp;
};

inline std::array<double, 3> bounds(double start, double end) {
  return {start, std::min(start + std::max(kHalf, (end - start) / 2), end), end};
}

struct Record {
  double start, end;
  Vector<kWidth> motion;
  Vector3 lever;
  std::optional<Vector<2>> turn;

  // It is empty unless it ends after it starts.
  Half half(int index) const {
    const auto stamps = bounds(start, end);
    const double *h = motion.data() + kHalves[index], first = stamps[index],
                 last = stamps[index + 1];
    const int kind = static_cast<int>(h[0]);
    const Motion mean{kind, Vector3(h + 1), Vector3(h + 4), motion.segment<6>(kExtraNoise),
                      Vector3(kind <= kStill ? motion.data() + kGyroTrend : h + 1)};
    return {first,
            last,
            mean,
            last > first && h[10] != 0,
            Vector3(h + 7),
            Vector3(h + 10),
            first + h[13] * (last - first)};
  }
};

}  // namespace lie_ekf
