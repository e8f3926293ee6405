// Python's objects as the kernel's, and back. Every shape is checked before it is read.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <deque>

#include "dense.hpp"

namespace lie_ekf {

namespace py = pybind11;
using Array = py::array_t<double, py::array::c_style | py::array::forcecast>;

[[noreturn]] inline void refuse_shape() { throw py::value_error("an array has the wrong shape"); }

inline void require(bool condition) {
  if (!condition) refuse_shape();
}

inline Array make(const double* data, std::initializer_list<py::ssize_t> shape) {
  Array array{py::array::ShapeContainer(shape)};
  if (data) std::copy_n(data, array.size(), array.mutable_data());
  return array;
}

template <class M>
Array to_array(const M& matrix) {
  if constexpr (M::ColsAtCompileTime == 1) return make(matrix.data(), {matrix.rows()});
  return make(matrix.data(), {matrix.rows(), matrix.cols()});
}

template <class Numbers>
py::list to_list(const Numbers& numbers, py::ssize_t size = -1) {
  if (size < 0) size = numbers.size();
  py::list list(size);
  for (py::ssize_t i = 0; i < size; ++i)
    PyList_SET_ITEM(list.ptr(), i, py::float_(numbers[i]).release().ptr());
  return list;
}

inline double to_number(py::handle item) {
  if (PyFloat_CheckExact(item.ptr())) return PyFloat_AS_DOUBLE(item.ptr());
  const double value =
      PyLong_CheckExact(item.ptr()) ? PyLong_AsDouble(item.ptr()) : PyFloat_AsDouble(item.ptr());
  if (value == -1 && PyErr_Occurred()) throw py::error_already_set();
  return value;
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
  double number(py::ssize_t i) const { return to_number((*this)[i]); }

  template <int N>
  Vector<N> numbers(py::ssize_t first) const {
    Vector<N> vector;
    for (int i = 0; i < N; ++i) vector[i] = number(first + i);
    return vector;
  }

 private:
  PyObject* fast_;
  py::object copy_;
};

template <int N = 3>
Vector<N> to_vector(py::handle sequence) {
  return Items(sequence, N).numbers<N>(0);
}

// Keeps arrays alive for the length of a call, in case they are converted copies. A size of -1 is
// any.
class Arrays {
 public:
  View matrix(py::handle object, py::ssize_t rows = -1, py::ssize_t columns = -1) {
    const py::array& array = keep(object);
    require(array.ndim() == 2 && (rows < 0 || array.shape(0) == rows) &&
            (columns < 0 || array.shape(1) == columns));
    return {data(array), static_cast<int>(array.shape(0)), static_cast<int>(array.shape(1))};
  }
  View flat(py::handle object, py::ssize_t size = -1) {
    const py::array& array = keep(object);
    require(size < 0 || array.size() == size);
    return {data(array), 1, static_cast<int>(array.size())};
  }
  template <int Rows, int Columns>
  Matrix<Rows, Columns> fixed(py::handle object) {
    return Matrix<Rows, Columns>(matrix(object, Rows, Columns).data);
  }
  template <int N>
  Vector<N> vector(py::handle object) {
    return Vector<N>(flat(object, N).data);
  }
  Pose pose(py::handle object) { return Pose::of(matrix(object, 4, 4).data); }

 private:
  static double* data(const py::array& array) {
    return static_cast<double*>(const_cast<void*>(array.data()));
  }
  const py::array& keep(py::handle object) {
    if (Array::check_(object)) return kept_.emplace_back(py::reinterpret_borrow<py::array>(object));
    return kept_.emplace_back(object.cast<Array>());
  }
  std::deque<py::array> kept_;
};

// For an array that is changed in place, so that no converted copy will do.
inline py::handle in_place(py::handle object) {
  if (!Array::check_(object) || !py::reinterpret_borrow<py::array>(object).writeable())
    throw py::type_error("an array that is changed in place must be contiguous, and of floats");
  return object;
}

// An attribute by a name that is made only once.
#define LIE_EKF_ATTRIBUTE(object, name)                                  \
  py::getattr(object, [] {                                               \
    static const py::handle interned = PyUnicode_InternFromString(name); \
    return interned;                                                     \
  }())

// A class of lie_ekf_core, which is imported only once.
#define LIE_EKF_CLASS(module, name)                                                   \
  [] {                                                                                \
    static const py::handle found =                                                   \
        py::object(py::module_::import("lie_ekf_core." module).attr(name)).release(); \
    return found;                                                                     \
  }()

// A NamedTuple of all its fields, without the call of its __new__.
template <class... Fields>
py::object named(py::handle type, Fields&&... fields) {
  const py::tuple arguments = py::make_tuple(py::make_tuple(std::forward<Fields>(fields)...));
  PyObject* made =
      PyTuple_Type.tp_new(reinterpret_cast<PyTypeObject*>(type.ptr()), arguments.ptr(), nullptr);
  if (!made) throw py::error_already_set();
  return py::reinterpret_steal<py::object>(made);
}

}  // namespace lie_ekf
