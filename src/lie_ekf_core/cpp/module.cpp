// lie_ekf_core._kernel: the functions of kernel/reference.py, with the same arguments and results.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <deque>

#include "imm.hpp"
#include "intersection.hpp"
#include "kalman.hpp"
#include "motion.hpp"
#include "sighting.hpp"

namespace py = pybind11;
using namespace lie_ekf;

namespace {

using Array = py::array_t<double, py::array::c_style | py::array::forcecast>;
using Dynamic = Matrix<Eigen::Dynamic, Eigen::Dynamic>;

[[noreturn]] void refuse_shape() { throw py::value_error("an array has the wrong shape"); }

inline void require(bool condition) {
  if (!condition) refuse_shape();
}

Array make(const double* data, std::initializer_list<py::ssize_t> shape) {
  Array array{py::array::ShapeContainer(shape)};
  if (data) std::copy_n(data, array.size(), array.mutable_data());
  return array;
}

template <class M>
Array to_array(const M& matrix) {
  if constexpr (M::ColsAtCompileTime == 1) return make(matrix.data(), {matrix.rows()});
  return make(matrix.data(), {matrix.rows(), matrix.cols()});
}

Eigen::Map<const Dynamic> square(const Array& array, py::ssize_t n) {
  require(array.ndim() == 2 && array.shape(0) == n && array.shape(1) == n);
  return {array.data(), n, n};
}

Pose to_pose(const Array& array) {
  const auto T = square(array, 4);
  return {T.topLeftCorner<3, 3>(), T.topRightCorner<3, 1>()};
}

// Items of a tuple or list, without pybind11's slower generic conversions.
class Items {
 public:
  Items(py::handle sequence, py::ssize_t at_least) : fast_(sequence.ptr()) {
    // PySequence_Fast would copy a NamedTuple into a list.
    if (!PyTuple_Check(fast_) && !PyList_Check(fast_)) {
      copy_ = py::tuple(py::reinterpret_borrow<py::object>(sequence));
      fast_ = copy_.ptr();
    }
    require(size() >= at_least);
  }
  py::ssize_t size() const { return PySequence_Fast_GET_SIZE(fast_); }
  py::handle operator[](py::ssize_t i) const { return PySequence_Fast_GET_ITEM(fast_, i); }
  double number(py::ssize_t i) const {
    PyObject* item = (*this)[i].ptr();
    if (PyFloat_CheckExact(item)) return PyFloat_AS_DOUBLE(item);
    const double value = PyLong_CheckExact(item) ? PyLong_AsDouble(item) : PyFloat_AsDouble(item);
    if (value == -1 && PyErr_Occurred()) throw py::error_already_set();
    return value;
  }

 private:
  PyObject* fast_;
  py::object copy_;
};

template <int N = 3>
Vector<N> to_vector(py::handle sequence) {
  const Items items(sequence, N);
  Vector<N> vector;
  for (int i = 0; i < N; ++i) vector[i] = items.number(i);
  return vector;
}
Motion to_motion(py::handle sequence) {
  const Items items(sequence, 5);
  return {static_cast<int>(items.number(0)), to_vector(items[1]), to_vector(items[2]),
          to_vector<6>(items[3]), to_vector(items[py::len(items[4]) ? 4 : 1])};
}
Wheels to_wheels(py::handle sequence) {
  const Items items(sequence, 5);
  Wheels wheels{to_vector(items[0]), to_vector(items[1]), to_vector(items[2]), {}, items.number(4)};
  if (py::len(items[3])) wheels.trend = to_vector<2>(items[3]);
  return wheels;
}
Doubt to_doubt(py::handle sequence) {
  const Vector<6> v = to_vector<6>(sequence);
  return {v[0], v[1], v[2], v[3], v[4], v[5]};
}
Noise to_noise(py::handle sequence) {
  const Vector<5> v = to_vector<5>(sequence);
  return {v[0], v[1], v[2], v[3], v[4]};
}

// Calls `work` with a copy of the robot, in the size that `x` has.
template <int N = kDim, class Work>
py::tuple with_robot(const Array& x, const Array& P, Work work) {
  if constexpr (N == kDim)
    if (x.size() != kSize) return with_robot<kCalibratedDim>(x, P, work);
  Robot<N> robot;
  require(x.size() == robot.x.size());
  std::copy_n(x.data(), x.size(), robot.x.data());
  robot.P = square(P, N);
  return work(robot);
}

struct Step {
  double stamp;
  Motion motion;
  std::optional<Wheels> wheels;
  std::optional<Doubt> doubt;
};

// All at once, so that the cache misses on their scattered objects overlap.
std::vector<Step> to_steps(py::handle sequence) {
  const Items items(sequence, 0);
  std::vector<Step> steps(items.size());
  for (py::ssize_t i = 0; i < items.size(); ++i) {
    const Items step(items[i], 4);
    steps[i].stamp = step.number(0);
    steps[i].motion = to_motion(step[1]);
    if (!step[2].is_none()) steps[i].wheels = to_wheels(step[2]);
    if (!step[3].is_none()) steps[i].doubt = to_doubt(step[3]);
  }
  return steps;
}

template <int N>
void run(Robot<N>& robot, double stamp, py::handle steps, const Noise& noise) {
  for (const Step& step : to_steps(steps)) {
    if (step.stamp > stamp) robot.move(step.motion, step.stamp - stamp, noise);
    if (step.doubt) robot.add_doubt(*step.doubt);
    if (step.wheels && step.motion.kind != kStill) robot.fuse(*step.wheels, step.motion);
    stamp = step.stamp;
  }
}

py::tuple py_predict(const Array& x, const Array& P, double stamp, py::handle steps,
                     py::handle noise) {
  return with_robot(x, P, [&](auto& robot) {
    run(robot, stamp, steps, to_noise(noise));
    return py::make_tuple(to_array(robot.x), to_array(robot.P));
  });
}

py::tuple py_progress(const Array& x, const Array& P, double stamp, py::handle steps,
                      py::handle noise) {
  return with_robot(x, P, [&](auto& robot) {
    robot.track();
    run(robot, stamp, steps, to_noise(noise));
    return py::make_tuple(to_array(robot.x), to_array(robot.P), to_array(robot.Phi),
                          to_array(robot.Psi), to_array(robot.theta), robot.misfit,
                          to_array(robot.T_before_after.matrix()));
  });
}

py::tuple py_inspect_covariance(const Array& array) {
  const Matrix6 given = square(array, 6), C = (given + given.transpose()) / 2;
  bool definite = false;
  try {
    definite = lower_root(C).allFinite();
  } catch (const NumericalError&) {
  }
  return py::make_tuple(to_array(C), definite, C.diagonal().minCoeff(), C.diagonal().maxCoeff());
}

py::tuple py_carry_pose(const Array& T, const Array& C, py::handle py_twist, double dt) {
  const Pose pose = to_pose(T);
  const Vector<6> twist = to_vector<6>(py_twist) * dt;
  const Pose moved = pose * Pose::exp((Vector<6>() << twist.tail<3>(), twist.head<3>()).finished());
  Matrix6 J = Matrix6::Zero();
  J.topRightCorner<3, 3>() = J.bottomLeftCorner<3, 3>() = pose.R.transpose();
  return py::make_tuple(to_array(moved.matrix()), to_array(congruent(J, Matrix6(square(C, 6)))));
}

template <int N>
py::tuple base_estimate(Robot<N>& robot, const Vector3& lever, const Motion& motion,
                        double rate_variance) {
  const Matrix3 R = robot.R();
  Matrix6 J;
  J << -R * skew(lever), R, R, Matrix3::Zero();
  Matrix<3, N> H, J_w;
  Vector<6> twist;
  twist << robot.point_velocity(lever, motion, H), robot.true_rate(motion, J_w);
  Matrix<6, N> K;
  K << H, J_w;
  Matrix6 speed = sparse_times(K, robot.P).lazyProduct(K.transpose());
  speed.diagonal().tail<3>().array() += rate_variance;
  return py::make_tuple(to_array(Pose{R, robot.at(9) + R * lever}.matrix()),
                        to_array(congruent(J, Matrix6(robot.P.template topLeftCorner<6, 6>()))),
                        to_array(twist), to_array(Matrix6((speed + speed.transpose()) / 2)));
}

py::tuple py_base_estimate(const Array& x, const Array& P, py::handle lever, py::handle motion,
                           double rate_variance) {
  return with_robot(x, P, [&](auto& robot) {
    return base_estimate(robot, to_vector(lever), to_motion(motion), rate_variance);
  });
}

Moving to_moving(py::handle sequence) {
  const Items items(sequence, 4);
  const auto twist = items[1].cast<Array>();
  require(twist.size() == 6);
  return {to_pose(items[0].cast<Array>()), Vector<6>(twist.data()), items.number(2),
          to_pose(items[3].cast<Array>())};
}

py::tuple py_sighting(py::handle camera, const Array& rotation, py::handle marker,
                      const Array& detected, double size, bool position_only) {
  require(rotation.size() == 3);
  const Sighting s = sight(to_moving(camera), Vector3(rotation.data()), to_moving(marker),
                           to_pose(detected), size, position_only);
  return py::make_tuple(make(s.value.data(), {s.rows}), make(s.J.data(), {s.rows, kColumns}),
                        make(s.tangent.data(), {s.rows}), to_array(s.T_camera_marker.matrix()));
}

// An array that is changed in place, so no converted copy will do.
using InPlace = py::array_t<double, py::array::c_style>;

// Only read, unless it is an InPlace. A size of -1 is any.
template <class A>
View to_view(const A& array, py::ssize_t rows = -1, py::ssize_t columns = -1) {
  require(array.ndim() == 2 && (rows < 0 || array.shape(0) == rows) &&
          (columns < 0 || array.shape(1) == columns));
  return {const_cast<double*>(array.data()), static_cast<int>(array.shape(0)),
          static_cast<int>(array.shape(1))};
}

View to_joint(const InPlace& joint, int start = 0, int count = 0) {
  const View view = to_view(joint);
  require(joint.writeable() && view.columns >= view.rows && 0 <= start &&
          start + count <= view.rows);
  return view;
}

py::tuple py_innovate(const InPlace& py_joint, py::handle terms, const Array& value,
                      const Array& R) {
  const View joint = to_joint(py_joint);
  const int m = static_cast<int>(value.size());
  Array py_H = make(nullptr, {m, joint.columns}), py_HP = make(nullptr, {m, joint.columns});
  const View H = to_view(py_H), HP = to_view(py_HP);
  std::fill_n(H.data, m * H.columns, 0.0);
  Scratch S = copy_of(to_view(R, m, m));
  const Items items(terms, 0);
  for (py::ssize_t t = 0; t < items.size(); ++t) {
    const Items term(items[t], 3);
    const int start = static_cast<int>(term.number(0));
    const auto jacobian = term[1].cast<py::array_t<double>>();  // Usually a slice: not copied.
    require(jacobian.ndim() == 2 && jacobian.shape(0) == m);
    const auto J = jacobian.unchecked<2>();
    const int d = static_cast<int>(J.shape(1));
    require(0 <= start && start + d <= H.columns);
    if (term[2].is_none()) {
      for (int i = 0; i < m; ++i)
        for (int k = 0; k < d; ++k) H[i][start + k] = J(i, k);
      continue;
    }
    const auto py_root = term[2].cast<Array>();
    const View root = to_view(py_root, d, d);
    for (int i = 0; i < m; ++i)
      for (int k = 0; k < d; ++k)
        for (int j = 0; j < d; ++j) H[i][start + j] += J(i, k) * root[k][j];
  }
  project(joint, H, HP);
  for (int i = 0; i < m; ++i)
    for (int c = 0; c < H.columns; ++c)
      if (H[i][c] != 0)
        for (int j = i; j < m; ++j) S[i][j] += H[i][c] * HP[j][c];
  factorise(S);
  Array py_whiten = make(nullptr, {m, m});
  const View whiten = to_view(py_whiten);
  for (int i = 0; i < m * m; ++i) whiten.data[i] = i % (m + 1) == 0;
  solve_lower(S, whiten);
  Array step = make(nullptr, {joint.rows});
  std::vector<double> weighted(m, 0.0);
  double distance = 0;
  for (int i = 0; i < m; ++i) {
    double sum = 0;
    for (int k = 0; k <= i; ++k) sum += whiten[i][k] * value.data()[k];
    for (int k = 0; k <= i; ++k) weighted[k] += whiten[i][k] * sum;
    distance += sum * sum;
  }
  std::fill_n(step.mutable_data(), joint.rows, 0.0);
  add_rows(step.mutable_data(), joint.rows, weighted.data(), 1, HP);
  return py::make_tuple(py_H, py_HP, py_whiten, distance, step);
}

double py_intersection_weight(const InPlace& py_joint, const Array& shared, const Array& py_H,
                              const Array& py_HP, const Array& R, const Array& R_shared) {
  const View joint = to_joint(py_joint), H = to_view(py_H, -1, joint.columns);
  const int n = joint.rows, m = H.rows;
  return intersection_weight(joint, to_view(shared, n, n), H, to_view(py_HP, m, H.columns),
                             to_view(R, m, m), to_view(R_shared, m, m));
}

void py_transform(const InPlace& M, int start, const Array& F) {
  const int d = to_view(F).rows;
  transform(to_joint(M, start, d), start, to_view(F, d, d));
}

Whole to_whole(InPlace& x, const InPlace& joint, const std::optional<InPlace>& shared,
               const Array& free, py::handle layout) {
  Whole whole{x.mutable_data(), to_joint(joint), {}, free.data(), {}};
  const int n = whole.joint.rows;
  require(free.size() == n && (!shared || shared->writeable()));
  if (shared) whole.shared = to_view(*shared, n, n);
  const Items runs(layout, 0);
  for (py::ssize_t r = 0; r < runs.size(); ++r) {
    const Vector<4> run = to_vector<4>(runs[r]);
    const int at = run[0], start = run[1], dim = run[2], curved = run[3];
    require(0 <= start && start + dim <= n && dim >= curved * kDim && 0 <= at &&
            at + dim + curved * (kSize - kDim) <= x.size());
    whole.layout.push_back({at, start, dim, curved});
  }
  return whole;
}

void py_update(InPlace& x, const InPlace& joint, const std::optional<InPlace>& shared,
               const Array& free, py::handle layout, const Array& py_H, const Array& HP,
               const Array& whiten, const std::optional<Array>& R_shared, const Array& correction) {
  const Whole whole = to_whole(x, joint, shared, free, layout);
  const View H = to_view(py_H, -1, whole.joint.columns);
  const int m = H.rows;
  require(correction.size() == whole.joint.rows);
  update(whole, H, to_view(HP, m, H.columns), to_view(whiten, m, m),
         R_shared ? std::optional(to_view(*R_shared, m, m)) : std::nullopt, correction.data());
}

void py_absorb(InPlace& x, const InPlace& joint, const std::optional<InPlace>& shared,
               const Array& free, py::handle layout, int at, int start, const Array& mean,
               const Array& P, const Array& Phi, const Array& Psi, const Array& theta) {
  const Whole whole = to_whole(x, joint, shared, free, layout);
  const int size = static_cast<int>(mean.size()), d = static_cast<int>(theta.size());
  require(0 <= start && start + d <= whole.joint.rows && 0 <= at && at + size <= x.size() &&
          size >= d);
  const auto view = [d](const Array& M) { return to_view(M, d, d); };
  absorb(whole, at, start, {mean.data(), size, view(P), view(Phi), view(Psi), theta.data()});
}

// An item of a tuple as an array, which `kept` keeps alive in case it is a converted copy.
const Array& array_at(const Items& items, int index, std::deque<Array>& kept) {
  return kept.emplace_back(items[index].cast<Array>());
}

py::tuple py_imm_step(py::handle py_bank, py::handle py_modes, py::handle py_transition,
                      py::handle py_observations) {
  const Items bank(py_bank, 3), modes(py_modes, 4), transition(py_transition, 3);
  std::deque<Array> kept;
  const auto view = [&](const Items& items, int index, int rows = -1, int columns = -1) {
    return to_view(array_at(items, index, kept), rows, columns);
  };
  const auto numbers = [&](const Items& items, int index, py::ssize_t size) {
    const Array& array = array_at(items, index, kept);
    require(array.size() == size);
    return const_cast<double*>(array.data());
  };
  const View x = view(bank, 0), F = view(transition, 0);
  const int count = x.rows, size = x.columns, n = F.rows;
  const Bank old{x, {numbers(bank, 1, count * size * size), count * size, size},
                 numbers(bank, 2, count)};
  const Modes table{view(modes, 0, count, count), view(modes, 1, count), view(modes, 2, count),
                    view(modes, 3, count)};
  require(count > 0 && F.columns == n &&
          n <= std::min({size, table.tolerance.columns, table.kept.columns, table.walk.columns}));
  std::vector<Observation> observations;
  const Items all(py_observations, 0);
  for (py::ssize_t i = 0; i < all.size(); ++i) {
    const Items seen(all[i], 3);
    const View H = view(seen, 1);
    require(H.columns <= n);
    observations.push_back({numbers(seen, 0, H.rows), H, view(seen, 2, H.rows, H.rows)});
  }
  Array new_x = make(nullptr, {count, n}), P = make(nullptr, {count, n, n});
  Array probability = make(nullptr, {count});
  imm_step(old, table, F, numbers(transition, 1, n), view(transition, 2, n, n), observations,
           {to_view(new_x), {P.mutable_data(), count * n, n}, probability.mutable_data()});
  return py::make_tuple(new_x, P, probability);
}

}  // namespace

PYBIND11_MODULE(_kernel, module) {
  py::register_exception<NumericalError>(module, "NumericalError", PyExc_ArithmeticError);
  const auto in_place = py::arg().noconvert(), any = py::arg();
  module.def("absorb", py_absorb, in_place, in_place, in_place, any, any, any, any, any, any, any,
             any, any);
  module.def("update", py_update, in_place, in_place, in_place, any, any, any, any, any, any, any);
  module.def("transform", py_transform, in_place, any, any);
  module.def("innovate", py_innovate);
  module.def("sighting", py_sighting);
  module.def("intersection_weight", py_intersection_weight);
  module.def("base_estimate", py_base_estimate);
  module.def("carry_pose", py_carry_pose);
  module.def("inspect_covariance", py_inspect_covariance);
  module.def("predict", py_predict);
  module.def("progress", py_progress);
  module.def("imm_step", py_imm_step);
}
