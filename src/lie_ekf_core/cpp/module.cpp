// lie_ekf_core._kernel: the functions of kernel/reference.py, with the same arguments and results.
#include <numeric>

#include "faults.hpp"
#include "fusing.hpp"
#include "imm.hpp"
#include "python.hpp"
#include "samples.hpp"

using namespace lie_ekf;

namespace {

Noise to_noise(py::handle sequence) {
  const Vector<5> v = to_vector<5>(sequence);
  return {v[0], v[1], v[2], v[3], v[4]};
}

Motion to_motion(py::handle sequence) {
  const Items items(sequence, 5);
  return {static_cast<int>(items.number(0)), to_vector(items[1]), to_vector(items[2]),
          to_vector<6>(items[3]), to_vector(items[py::len(items[4]) ? 4 : 1])};
}

Record to_record(py::handle sequence) {
  const Items items(sequence, 5);
  Record record{
      items.number(0), items.number(1), to_vector<kWidth>(items[2]), to_vector(items[3]), {}};
  if (py::len(items[4])) record.turn = to_vector<2>(items[4]);
  return record;
}

Joint to_joint(py::handle sequence, Arrays& arrays, int& size) {
  const Items items(sequence, 5), runs(items[4], 0);
  const View x = arrays.flat(in_place(items[0])), joint = arrays.matrix(in_place(items[1]));
  const int n = joint.rows;
  require(joint.columns >= n);
  Joint whole{x.data, joint, {}, arrays.flat(items[3], n).data, {}};
  if (!items[2].is_none()) whole.shared = arrays.matrix(in_place(items[2]), n, n);
  size = x.columns;
  for (py::ssize_t r = 0; r < runs.size(); ++r) {
    const Vector<4> run = to_vector<4>(runs[r]);
    const int at = run[0], start = run[1], dim = run[2], curved = run[3];
    require(0 <= start && start + dim <= n && dim >= curved * kDim && 0 <= at &&
            at + dim + curved * (kSize - kDim) <= size);
    whole.layout.push_back({at, start, dim, curved});
  }
  return whole;
}

std::pair<int, int> to_span(py::handle slice) {
  require(PySlice_Check(slice.ptr()));
  const auto* ends = reinterpret_cast<PySliceObject*>(slice.ptr());
  return {static_cast<int>(to_number(ends->start)), static_cast<int>(to_number(ends->stop))};
}

// A Gaussian, and what refers to places in it.
struct State {
  Arrays arrays;
  int size = 0;
  Joint joint;

  explicit State(py::handle gaussian) : joint(to_joint(gaussian, arrays, size)) {}

  Place place(py::handle object, int dim) const {
    const int at = to_span(LIE_EKF_ATTRIBUTE(object, "at")).first;
    const int start = to_span(LIE_EKF_ATTRIBUTE(object, "span")).first;
    Place place{at, start, dim, {}};
    if (start < joint.n) {
      require(0 <= start && start + dim <= joint.n && 0 <= at && at + dim <= size);
      return place;
    }
    require(start + dim <= joint.joint.columns);
    const py::object sigmas = LIE_EKF_ATTRIBUTE(object, "sigmas");
    const Items items(sigmas, dim);
    place.sigmas.resize(dim);
    for (int i = 0; i < dim; ++i) place.sigmas[i] = items.number(i);
    return place;
  }

  Sparse jacobian(py::handle py_terms, int rows) {
    const Items terms(py_terms, 0);
    Sparse H(rows);
    for (py::ssize_t t = 0; t < terms.size(); ++t) {
      const Items term(terms[t], 2);
      const View J = arrays.matrix(term[1], rows);
      joint.add_term(H, place(term[0], J.columns), J);
    }
    return H;
  }
};

// In a mean of this size, and a tangent of at most that.
Body to_body(py::handle object, Arrays& arrays, int size, int n) {
  const py::object place = LIE_EKF_ATTRIBUTE(object, "place");
  const Body body{
      to_span(LIE_EKF_ATTRIBUTE(place, "at")).first,
      to_span(LIE_EKF_ATTRIBUTE(place, "span")).first,
      static_cast<int>(to_number(LIE_EKF_ATTRIBUTE(object, "dim"))),
      to_noise(LIE_EKF_ATTRIBUTE(object, "noise")),
      to_vector(LIE_EKF_ATTRIBUTE(object, "base")),
      to_number(LIE_EKF_ATTRIBUTE(object, "gate")),
      to_number(LIE_EKF_ATTRIBUTE(object, "limit")),
      to_number(LIE_EKF_ATTRIBUTE(object, "stamp")),
      arrays.flat(in_place(LIE_EKF_ATTRIBUTE(object, "T_odom_body")), 16).data,
      arrays.flat(in_place(LIE_EKF_ATTRIBUTE(object, "history")), kHistoryWidth * kHistory).data,
      arrays.flat(in_place(LIE_EKF_ATTRIBUTE(object, "steady")), 12).data};
  require((body.dim == kDim || body.dim == kCalibratedDim) && 0 <= body.at && 0 <= body.start &&
          body.at + body.dim + kSize - kDim <= size && body.start + body.dim <= n);
  return body;
}

py::tuple py_innovate(py::handle gaussian, py::handle terms, py::handle py_value, py::handle R) {
  State state(gaussian);
  const View value = state.arrays.flat(py_value);
  const int m = value.columns;
  const Innovation found =
      state.joint.innovate(state.jacobian(terms, m), value.data, state.arrays.matrix(R, m, m));
  return py::make_tuple(found.distance, make(found.step.data, {state.joint.n}));
}

Array py_update(py::handle gaussian, py::handle terms, py::handle py_value, py::handle py_R,
                py::handle R_shared, double weight) {
  State state(gaussian);
  Joint& joint = state.joint;
  const View value = state.arrays.flat(py_value);
  const int m = value.columns;
  const View R = state.arrays.matrix(py_R, m, m);
  const Sparse H = state.jacobian(terms, m);
  require(R_shared.is_none() || joint.shared);
  const Scratch correction =
      R_shared.is_none()
          ? joint.update(H, joint.innovate(H, value.data, R), weight)
          : joint.intersect(H, value.data, R, state.arrays.matrix(R_shared, m, m), weight);
  joint.settle(true);
  Array left = make(value.data, {m});
  H.add_times(left.mutable_data(), correction.data, joint.n, -1);
  return left;
}

double py_intersection_weight(py::handle py_joint, py::handle shared, py::handle py_H,
                              py::handle HP, py::handle R, py::handle R_shared) {
  Arrays arrays;
  const View joint = arrays.matrix(py_joint), H = arrays.matrix(py_H, -1, joint.columns);
  const int n = joint.rows, m = H.rows;
  require(joint.columns >= n);
  return intersection_weight(joint, arrays.matrix(shared, n, n), Sparse(H),
                             arrays.matrix(HP, m, H.columns), arrays.matrix(R, m, m),
                             arrays.matrix(R_shared, m, m));
}

void py_transform(py::handle py_M, int start, py::handle py_F) {
  Arrays arrays;
  const View M = arrays.matrix(in_place(py_M)), F = arrays.matrix(py_F);
  require(F.rows == F.columns && M.columns >= M.rows && 0 <= start && start + F.rows <= M.rows);
  Transform(F, start).apply(M);
}

py::list py_propagate(py::handle gaussian, py::handle py_moves) {
  State state(gaussian);
  const Items moves(py_moves, 0);
  py::list kept;
  for (py::ssize_t i = 0; i < moves.size(); ++i) {
    const Items move(moves[i], 2);
    const Body body = to_body(move[0], state.arrays, state.size, state.joint.n);
    kept.append(Mover(state.joint, body).take(to_record(move[1])));
  }
  state.joint.settle(false);
  return kept;
}

// The tangent's dimension for one robot's mean.
int dimension(const View& x) {
  require(x.columns == kSize || x.columns == kCalibratedDim + kSize - kDim);
  return x.columns - kSize + kDim;
}

py::tuple py_predict(py::handle py_x, py::handle py_P, py::handle py_records, py::handle noise,
                     double gate) {
  Arrays arrays;
  const View before = arrays.flat(py_x);
  const int n = dimension(before);
  Array x = make(before.data, {before.columns}), P = make(arrays.matrix(py_P, n, n).data, {n, n});
  const std::vector<double> free(n, 1.0);
  Joint joint{x.mutable_data(), {P.mutable_data(), n, n}, {}, free.data(), {}};
  const Body body{0, 0, n, to_noise(noise), Vector3::Zero(), gate, INFINITY, -INFINITY, {}, {}, {}};
  const Items records(py_records, 0);
  for (py::ssize_t i = 0; i < records.size(); ++i) Mover(joint, body).take(to_record(records[i]));
  return py::make_tuple(x, P);
}

py::tuple py_pose_at(py::handle py_x, py::handle py_body, double stamp) {
  Arrays arrays;
  const View x = arrays.flat(py_x);
  const Body body = to_body(py_body, arrays, x.columns, x.columns);
  const PoseAt then = pose_at(x.data, body, stamp);
  const Matrix<6, kDim> uncalibrated = then.J.leftCols<kDim>();
  return py::make_tuple(to_array(then.T_map_body.matrix()), to_array(then.twist),
                        body.dim > kDim ? to_array(then.J) : to_array(uncalibrated),
                        to_array(then.variance));
}

py::tuple py_base_estimate(py::handle py_x, py::handle py_P, py::handle py_lever,
                           py::handle py_motion, double rate_variance) {
  Arrays arrays;
  const View x = arrays.flat(py_x);
  const int n = dimension(x);
  const View P = arrays.matrix(py_P, n, n);
  const Mean mean{x.data, n > kDim};
  const Vector3 lever = to_vector(py_lever);
  const Motion motion = to_motion(py_motion);
  const Matrix3 R = mean.R();
  Matrix6 J, pose, speed;
  J << -R * skew(lever), R, R, Matrix3::Zero();
  ByState<3> H, J_w;
  Vector<6> twist;
  twist << mean.point_velocity(lever, motion, H), mean.true_rate(motion, J_w);
  const ByState<6> K = (ByState<6>() << H, J_w).finished();
  const Scratch KP = times(view_of(K), P);
  for (int i = 0; i < 6; ++i)
    for (int j = 0; j <= i; ++j) {
      double sum = i == j && i >= 3 ? rate_variance : 0;
      for (int k = 0; k < n; ++k) sum += KP[i][k] * K(j, k);
      speed(i, j) = speed(j, i) = sum, pose(i, j) = pose(j, i) = P[i][j];
    }
  return py::make_tuple(to_array(Pose{R, mean.at(9) + R * lever}.matrix()),
                        to_array(congruent(J, pose)), to_array(twist), to_array(speed));
}

py::tuple py_inspect_covariance(py::handle array) {
  const Matrix6 given = Arrays().fixed<6, 6>(array), C = (given + given.transpose()) / 2;
  bool definite = false;
  try {
    definite = lower_root(C).allFinite();
  } catch (const NumericalError&) {
  }
  return py::make_tuple(to_array(C), definite, C.diagonal().minCoeff(), C.diagonal().maxCoeff());
}

Array py_pack_root(py::handle py_P) {
  Arrays arrays;
  const Scratch factor = copy_of(arrays.matrix(py_P));
  require(factor.rows == factor.columns);
  factorise(factor);
  std::vector<double> numbers;
  for (int i = 0; i < factor.rows; ++i)
    for (int j = 0; j <= i; ++j) numbers.push_back(factor[j][i]);
  return make(numbers.data(), {py::ssize_t(numbers.size())});
}

py::tuple py_unpack_root(py::handle py_numbers, int n) {
  Arrays arrays;
  require(n > 0);
  const double* root = arrays.flat(py_numbers, n * (n + 1) / 2).data;
  Scratch P(n, n);
  double least = INFINITY;
  for (int i = 0; i < n; ++i) {
    const double* row = root + i * (i + 1) / 2;
    for (int j = 0; j <= i; ++j)
      P[i][j] = P[j][i] = std::inner_product(row, row + j + 1, root + j * (j + 1) / 2, 0.0);
    least = std::min(least, P[i][i] > 0 ? squared(row[i]) / P[i][i] : 0);
  }
  return py::make_tuple(make(P.data, {n, n}), least);
}

py::tuple py_carry_pose(py::handle T, py::handle C, py::handle py_twist, double dt) {
  Arrays arrays;
  const Pose pose = arrays.pose(T);
  const Vector<6> twist = to_vector<6>(py_twist) * dt;
  const Pose moved = pose * Pose::exp((Vector<6>() << twist.tail<3>(), twist.head<3>()).finished());
  Matrix6 J = Matrix6::Zero();
  J.topRightCorner<3, 3>() = J.bottomLeftCorner<3, 3>() = pose.R.transpose();
  return py::make_tuple(to_array(moved.matrix()), to_array(congruent(J, arrays.fixed<6, 6>(C))));
}

py::tuple py_summarize(double start, double end, py::handle py_imu, py::handle py_wheels,
                       py::handle py_noise, py::handle py_memory, bool learn) {
  const Items imu_rows(py_imu, 0), wheel_rows(py_wheels, 0);
  std::vector<ImuSample> imu(imu_rows.size());
  std::vector<WheelSample> wheels(wheel_rows.size());
  for (py::ssize_t i = 0; i < imu_rows.size(); ++i) {
    const Items row(imu_rows[i], 9);
    imu[i] = {row.number(0), static_cast<int>(row.number(1)), row.numbers<6>(2),
              row[8].is_none() ? Vector<6>::Zero().eval() : to_vector<6>(row[8])};
  }
  for (py::ssize_t i = 0; i < wheel_rows.size(); ++i) {
    const Items row(wheel_rows[i], 9);
    wheels[i] = {row.number(0), row.numbers<4>(1), row.numbers<4>(5)};
  }
  const Vector<6> n = to_vector<6>(py_noise);
  auto* memory = reinterpret_cast<SampleMemory*>(
      Arrays().flat(in_place(py_memory), sizeof(SampleMemory) / sizeof(double)).data);
  SampleMemory copy = *memory;
  const Summary summary =
      summarize(start, end, imu, wheels, {n[0], n[1], n[2], n[3], n[4] != 0, n[5] != 0},
                learn ? *memory : copy);
  return py::make_tuple(to_list(summary.motion), to_list(summary.turn), to_list(summary.spikes));
}

Sighting to_sighting(py::handle sequence, State& state) {
  Arrays& arrays = state.arrays;
  const Items items(sequence, 13), blocks(items[7], kSightingBlocks);
  const Vector<9> v = to_vector<9>(items[3]);
  Sighting seen;
  seen.observer = to_body(items[0], arrays, state.size, state.joint.n);
  if (const py::handle carrier = items[1];
      py::isinstance(carrier, LIE_EKF_CLASS("kernel.types", "Body"))) {
    seen.teammate = to_body(carrier, arrays, state.size, state.joint.n);
  } else if (!carrier.is_none()) {
    seen.neighbour = NeighbourPose{to_number(LIE_EKF_ATTRIBUTE(carrier, "stamp")),
                                   arrays.pose(LIE_EKF_ATTRIBUTE(carrier, "T_map_base")),
                                   arrays.vector<6>(LIE_EKF_ATTRIBUTE(carrier, "twist")),
                                   arrays.fixed<6, 6>(LIE_EKF_ATTRIBUTE(carrier, "covariance")),
                                   to_vector<6>(LIE_EKF_ATTRIBUTE(carrier, "jitter"))};
  }
  seen.stamp = items.number(2), seen.white = v[7], seen.correlated = v[8];
  seen.detected = {Eigen::Quaterniond(v[6], v[3], v[4], v[5]).normalized().toRotationMatrix(),
                   v.head<3>()};
  seen.T_base_camera = arrays.pose(items[4]), seen.size = items.number(5);
  seen.T_parent_marker = arrays.pose(items[6]);
  for (int i = 0; i < kSightingBlocks; ++i)
    if (!blocks[i].is_none()) seen.blocks[i] = state.place(blocks[i], kSightingDims[i]);
  for (const int i : {kRotation, kDelay})
    require(!seen.blocks[i] || seen.blocks[i]->start < state.joint.n);
  seen.fuse = items.number(8) != 0;
  require(!(seen.neighbour && seen.fuse) || state.joint.shared);
  if (!items[9].is_none()) seen.last_residual = arrays.flat(in_place(items[9]), 6).data;
  if (!items[10].is_none()) seen.leftover = arrays.vector<8>(items[10]);
  if (!items[11].is_none()) seen.sweep = arrays.vector<6>(items[11]);
  if (!items[12].is_none()) seen.turned = arrays.fixed<3, 3>(items[12]);
  return seen;
}

py::tuple py_fuse_sightings(py::handle gaussian, py::handle py_sightings, py::handle py_gates) {
  State state(gaussian);
  const Items sightings(py_sightings, 0);
  const Vector<4> gates = to_vector<4>(py_gates);
  Array packed = make(nullptr, {sightings.size(), kPacked});
  std::fill_n(packed.mutable_data(), packed.size(), 0.0);
  auto* testimonies = reinterpret_cast<Testimony*>(packed.mutable_data());
  py::list outcomes;
  for (py::ssize_t i = 0; i < sightings.size(); ++i) {
    const Outcome o = fuse_sighting(state.joint, to_sighting(sightings[i], state),
                                    {gates[0], gates[1], gates[2], gates[3]}, testimonies[i]);
    outcomes.append(named(LIE_EKF_CLASS("kernel.types", "Outcome"), o.verdict, o.ratio,
                          to_list(o.tangent, 6 * o.in_sight), to_list(o.predicted, 3 * o.in_sight),
                          o.reveals_delay, o.noise ? py::object(to_list(*o.noise)) : py::none()));
  }
  state.joint.settle(true);
  return py::make_tuple(outcomes, packed);
}

py::object to_python(const faults::Transition& t) {
  return named(LIE_EKF_CLASS("models.imm", "Transition"), to_array(t.F), to_array(t.shift),
               to_array(t.Q));
}

py::list to_python(const std::vector<faults::Observed>& observations) {
  py::list list;
  for (const auto& [z, H, R] : observations)
    list.append(
        named(LIE_EKF_CLASS("models.imm", "Observation"), to_array(z), to_array(H), to_array(R)));
  return list;
}

py::object to_python(const faults::Preintegrated& r) {
  py::object wheels = py::none();
  if (const auto& w = r.wheels)
    wheels = named(LIE_EKF_CLASS("models.preintegration", "WheelMean"), to_list(w->twist, w->rows),
                   to_list(w->variance, w->rows), to_list(w->lever), w->before_end, to_list(w->dv));
  return named(LIE_EKF_CLASS("models.preintegration", "Preintegrated"), r.stamp, r.dt, r.inertial,
               to_list(r.turn), to_list(r.dv), to_list(r.dp), to_list(r.densities), wheels);
}

py::tuple py_fault_model(py::handle record, py::handle about, py::handle py_noise,
                         py::handle py_memory) {
  Arrays arrays;
  const Noise noise = to_noise(py_noise);
  auto& memory = *reinterpret_cast<faults::WheelMemory*>(
      arrays.flat(in_place(py_memory), sizeof(faults::WheelMemory) / sizeof(double)).data);
  const faults::Linearized m = faults::linearize(faults::preintegrate(to_record(record), noise),
                                                 arrays.vector<faults::kCore>(about), noise);
  return py::make_tuple(
      named(LIE_EKF_CLASS("models.fault_model", "Linearized"), to_python(m.record),
            to_python(m.transition), to_array(m.about), to_array(m.end),
            to_array(m.T_start_end.matrix()), to_array(m.twist), to_array(m.moved)),
      to_python(faults::observe_wheels(m, memory)));
}

py::tuple py_with_witnesses(py::handle py_model, py::handle twist_before, py::handle py_slots) {
  constexpr int n = faults::kCore;
  Arrays arrays;
  const Items model(py_model, 7), record(model[0], 7), step(model[1], 3), all(py_slots, 0);
  faults::Linearized m;
  m.record.stamp = record.number(0), m.record.dt = record.number(1);
  m.record.densities = to_vector<6>(record[6]);
  const auto square = [&](int i) {
    return Eigen::Map<faults::Dynamic>(arrays.matrix(step[i], n, n).data, n, n);
  };
  m.transition = {square(0), arrays.vector<n>(step[1]), square(2)};
  m.about = arrays.vector<n>(model[2]), m.end = arrays.vector<n>(model[3]);
  m.T_start_end = arrays.pose(model[4]), m.twist = arrays.vector<6>(model[5]);
  m.moved = arrays.fixed<6, n>(model[6]);
  std::vector<std::optional<faults::Slot>> slots(all.size());
  for (py::ssize_t i = 0; i < all.size(); ++i) {
    if (all[i].is_none()) continue;
    const Items slot(all[i], 4), last(slot[0], 5);
    const auto* testimony = reinterpret_cast<Testimony*>(arrays.flat(last[4], kPacked).data);
    require(0 <= testimony->rows && testimony->rows <= 6);
    slots[i] = {last.number(1),      last.number(3) != 0, testimony,
                slot.number(1) != 0, slot.number(2) != 0, arrays.flat(in_place(slot[3]), 16).data};
  }
  std::vector<faults::Observed> observations;
  const auto transition =
      faults::with_witnesses(m, arrays.vector<6>(twist_before), slots, observations);
  return py::make_tuple(to_python(transition), to_python(observations));
}

py::tuple py_imm_step(py::handle py_bank, py::handle py_modes, py::handle py_transition,
                      py::handle py_observations) {
  const Items bank(py_bank, 3), modes(py_modes, 4), transition(py_transition, 3);
  Arrays arrays;
  const View x = arrays.matrix(bank[0]);
  const int count = x.rows, n = x.columns;
  const Bank old{x,
                 {arrays.flat(bank[1], count * n * n).data, count * n, n},
                 arrays.flat(bank[2], count).data};
  const Modes table{arrays.matrix(modes[0], count, count), arrays.matrix(modes[1], count),
                    arrays.matrix(modes[2], count), arrays.matrix(modes[3], count)};
  require(count > 0 &&
          n <= std::min({table.tolerance.columns, table.kept.columns, table.walk.columns}));
  std::vector<Observation> observations;
  const Items all(py_observations, 0);
  for (py::ssize_t i = 0; i < all.size(); ++i) {
    const Items seen(all[i], 3);
    const View H = arrays.matrix(seen[1]);
    require(H.columns <= n && H.rows <= n);
    observations.push_back(
        {arrays.flat(seen[0], H.rows).data, H, arrays.matrix(seen[2], H.rows, H.rows)});
  }
  Array new_x = make(nullptr, {count, n}), P = make(nullptr, {count, n, n});
  Array probability = make(nullptr, {count});
  const Bank next{{new_x.mutable_data(), count, n},
                  {P.mutable_data(), count * n, n},
                  probability.mutable_data()};
  const double misfit =
      Imm(old, table, arrays.matrix(transition[0], n, n), observations)
          .step(arrays.flat(transition[1], n).data, arrays.matrix(transition[2], n, n), next);
  return py::make_tuple(new_x, P, probability, misfit);
}

}  // namespace

PYBIND11_MODULE(_kernel, module) {
  py::register_exception<NumericalError>(module, "NumericalError", PyExc_ArithmeticError);
  module.def("base_estimate", py_base_estimate);
  module.def("carry_pose", py_carry_pose);
  module.def("fault_model", py_fault_model);
  module.def("fuse_sightings", py_fuse_sightings);
  module.def("imm_step", py_imm_step);
  module.def("innovate", py_innovate);
  module.def("inspect_covariance", py_inspect_covariance);
  module.def("intersection_weight", py_intersection_weight);
  module.def("pack_root", py_pack_root);
  module.def("pose_at", py_pose_at);
  module.def("predict", py_predict);
  module.def("propagate", py_propagate);
  module.def("summarize", py_summarize);
  module.def("transform", py_transform);
  module.def("unpack_root", py_unpack_root);
  module.def("update", py_update);
  module.def("with_witnesses", py_with_witnesses);
}
