// Samples summed up as a record. lie_ekf_core/kernel/samples.py states it in NumPy.
#pragma once

#include <vector>

#include "record.hpp"

namespace lie_ekf {

constexpr double kImuScatter = 0.3, kWheelScatter = 0.9, kTrend = 0.1, kMargin = 1.3, kClip = 9;
constexpr double kSpike = 8, kMostAccel = 10, kRealChange = 25 / (2 * kTrend);

struct ImuSample {
  double stamp;
  int kind;
  Vector<6> values, extra_noise;
};
struct WheelSample {
  double stamp;
  Vector<4> twist, variance;
};
struct SensorNoise {
  double gyro, accel, period, rocking;
  bool adaptive, despiked;
};

template <int N>
struct Trend {
  double mean[N], steady[N];

  void note(const double* sample, const double* squares, double to_density, double period) {
    for (int i = 0; i < N; ++i) {
      mean[i] += period / (period + kTrend) * (sample[i] - mean[i]);
      if (squared(mean[i] - steady[i]) > kRealChange * squares[i] * to_density) steady[i] = mean[i];
    }
  }
};

// The layout of the NumPy array.
struct SampleMemory {
  double imu_noise[6], held;
  Trend<3> gyro;
  double wheel_noise[4], older[4], last[4], count;
  Trend<2> wheels;
  double turns;

  void note(const ImuSample& before, const ImuSample& sample) {
    const double period = sample.stamp - before.stamp;
    const Vector<6> steps = (sample.values - before.values).cwiseAbs2();
    const auto average = [&](int first, double dt) {
      for (int i = first; i < first + 3; ++i)
        imu_noise[i] += dt / (dt + kImuScatter) * (steps[i] * dt / 2 - imu_noise[i]);
    };
    average(0, period);
    if ((held += period) > kImuScatter || steps.tail<3>().sum() != 0) average(3, held), held = 0;
    gyro.note(before.values.data(), imu_noise, 1, period);
  }

  // Whether it is a spike.
  bool note(const Vector<4>& twist, const Vector<4>& variance, double period) {
    bool spike = false;
    for (int i = 0; i < 4; ++i) {
      if (count >= 2) {
        const double nearest =
            std::min(std::abs(twist[i] - last[i]), std::abs(twist[i] - older[i]));
        spike |= i < 3 && nearest > kSpike * std::sqrt(variance[i]) + kMostAccel * period;
        const double found = squared(older[i] - 2 * last[i] + twist[i]) / 6;
        wheel_noise[i] += period / (period + kWheelScatter) *
                          (std::min(found, kClip * variance[i]) - wheel_noise[i]);
      }
      older[i] = last[i], last[i] = twist[i];
    }
    ++count;
    wheels.note(twist.data(), wheel_noise, period, period);
    return spike;
  }
};

struct Summary {
  Vector<kWidth> motion = Vector<kWidth>::Zero();
  std::vector<double> turn, spikes;
};

// Fills in a half's kind, rate and force. Gives the mean square of the rates of roll and pitch.
inline double mean_motion(double start, double end, const std::vector<ImuSample>& imu,
                          double* half) {
  const auto span = [&](std::size_t i) {
    return std::min(imu[i].stamp, end) - std::max(imu[i - 1].stamp, start);
  };
  int kind = -1;
  for (std::size_t i = 1; i < imu.size(); ++i)
    if (span(i) > 0) kind = std::max(kind, imu[i].kind);
  if (kind < 0) throw std::invalid_argument("the samples don't cover the record");
  Vector3 turn = Vector3::Zero(), gain = turn, coning = turn, sculling = turn;
  double total = 0, swaying = 0;
  for (std::size_t i = 1; i < imu.size(); ++i) {
    const double dt = span(i);
    if (!(dt > 0) || imu[i].kind != kind) continue;
    const Vector<6> mean = (imu[i].values + imu[i - (kind == kInertial)].values) / 2;
    const Vector3 w = mean.head<3>(), f = mean.tail<3>();
    coning += turn.cross(w) * (dt / 2), sculling += (turn + w * (dt / 2)).cross(f) * dt;
    turn += w * dt, gain += f * dt, total += dt, swaying += w.head<2>().squaredNorm() * dt;
  }
  half[0] = kind;
  Eigen::Map<Vector3>{half + 1} = (turn + coning) / total;
  Eigen::Map<Vector3>{half + 4} = (gain + sculling - turn.cross(gain) / 2) / total;
  return swaying / total;
}

inline Summary summarize(double start, double end, const std::vector<ImuSample>& imu,
                         const std::vector<WheelSample>& wheels, const SensorNoise& noise,
                         SampleMemory& memory) {
  Summary summary;
  Vector<6> guessed = Vector<6>::Zero(), vibration;
  for (std::size_t i = 1; i < imu.size(); ++i) {
    if (!(std::max(imu[i - 1].stamp, start) < std::min(imu[i].stamp, end))) continue;
    guessed = guessed.cwiseMax(imu[i].extra_noise);
    if (imu[i].kind == kInertial && imu[i].stamp <= end && noise.adaptive)
      memory.note(imu[i - 1], imu[i]);
  }
  for (int i = 0; i < 6; ++i)
    vibration[i] =
        std::max(memory.imu_noise[i] - kMargin * (i < 3 ? noise.gyro : noise.accel), 0.0);
  summary.motion.segment<6>(kExtraNoise) = vibration + guessed;
  summary.motion.segment<3>(kGyroTrend) = Vector3(memory.gyro.steady);

  const auto stamps = bounds(start, end);
  double turn = 0, turn_variance = 0, turns = 0;
  for (int index = 0; index < 2; ++index) {
    const double first = stamps[index], last = stamps[index + 1];
    if (last <= first) continue;
    double *half = summary.motion.data() + kHalves[index], count = 0, time = 0;
    const double swaying = mean_motion(first, last, imu, half);
    Vector<4> sum = Vector<4>::Zero(), variances = sum;
    for (auto [stamp, twist, variance] : wheels) {
      if (!(first < stamp && stamp <= last)) continue;
      if (noise.adaptive) {
        variance += (Vector<4>(memory.wheel_noise) - kMargin * variance).cwiseMax(0.0);
        variance.array() += noise.rocking * swaying;
        if (memory.note(twist, variance, noise.period) && noise.despiked) {
          summary.spikes.push_back(stamp);
          continue;
        }
      }
      memory.turns = memory.turns != 0 || twist[3] != 0;
      sum += twist, variances += variance, time += (stamp - first) / (last - first), ++count;
    }
    if (count == 0) continue;
    for (int i = 0; i < 3; ++i) {
      half[7 + i] = sum[i] / count;
      half[10 + i] = variances[i] / squared(count) + vibration[3 + i] * (last - first) / 12;
    }
    half[13] = time / count;
    turn += sum[3] / count, turn_variance += variances[3] / squared(count), ++turns;
  }
  summary.motion.segment<2>(kWheelTrend) = Vector<2>(memory.wheels.steady);
  if (turns != 0 && memory.turns != 0)
    summary.turn = {turn / turns, turn_variance / squared(turns)};
  return summary;
}

}  // namespace lie_ekf
