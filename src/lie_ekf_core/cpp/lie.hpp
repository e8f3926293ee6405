// SO(3) and SE(3), as in lie_ekf_core.groups: tangents put the rotation first.
#pragma once

#include <Eigen/Core>
#include <Eigen/Geometry>
#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <utility>

// Inner loops gain up to threefold from wide registers, which a build for any x86 can't assume.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define LIE_EKF_WIDE __attribute__((target_clones("fma", "default")))
#else
#define LIE_EKF_WIDE
#endif
#define LIE_EKF_INLINE inline __attribute__((always_inline))

namespace lie_ekf {

template <int Rows, int Columns>
using Matrix = Eigen::Matrix<double, Rows, Columns, Eigen::RowMajor>;
template <int Rows>
using Vector = Eigen::Matrix<double, Rows, 1>;
using Matrix3 = Matrix<3, 3>;
using Matrix6 = Matrix<6, 6>;
using Vector3 = Vector<3>;

struct NumericalError : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// Eigen's own products and factorisations bring in its large-matrix kernels, which take minutes to
// compile on a robot and gain nothing at these sizes. Hence these, and lazyProduct.
template <class M>
M lower_root(const M& C) {
  M L = M::Zero(C.rows(), C.cols());
  for (int i = 0; i < C.rows(); ++i)
    for (int j = 0; j <= i; ++j) {
      const double rest = C(i, j) - L.row(i).dot(L.row(j));
      if (i == j && !(rest > 0)) throw NumericalError("a covariance is not positive definite");
      L(i, j) = i == j ? std::sqrt(rest) : rest / L(j, j);
    }
  return L;
}

template <class M>
M lower_inverse(const M& L) {
  M inverse = M::Identity(L.rows(), L.cols());
  for (int i = 0; i < L.rows(); ++i) {
    for (int k = 0; k < i; ++k) inverse.row(i) -= L(i, k) * inverse.row(k);
    inverse.row(i) /= L(i, i);
  }
  return inverse;
}

// So many numbers of a row at a time.
#ifdef __x86_64__
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif
typedef double Pack __attribute__((vector_size(8 * kLanes), aligned(8), may_alias));

template <class A, class B>
auto product(const A& a, const B& b) {
  return Matrix<A::RowsAtCompileTime, B::ColsAtCompileTime>(a.lazyProduct(b));
}

inline double squared(double value) { return value * value; }

// A C A^T, made symmetric.
template <int Rows, int Columns>
Matrix<Rows, Rows> congruent(const Matrix<Rows, Columns>& A, const Matrix<Columns, Columns>& C) {
  const Matrix<Rows, Rows> product = A.lazyProduct(C).eval().lazyProduct(A.transpose());
  return (product + product.transpose()) / 2;
}

inline Matrix3 skew(const Vector3& v) {
  return (Matrix3() << 0, -v.z(), v.y(), v.z(), 0, -v.x(), -v.y(), v.x(), 0).finished();
}

// Exp(phi) and Jr(phi), which share their terms.
struct Turn {
  Matrix3 R, Jr;

  explicit Turn(const Vector3& phi) {
    const double t2 = phi.squaredNorm();
    double a, b, c;
    if (t2 < 0.04) {  // The closed forms cancel here.
      b = (1 - t2 / 12 * (1 - t2 / 30 * (1 - t2 / 56 * (1 - t2 / 90)))) / 2;
      c = (1 - t2 / 20 * (1 - t2 / 42 * (1 - t2 / 72 * (1 - t2 / 110)))) / 6;
      a = 1 - t2 * c;
    } else {
      const double t = std::sqrt(t2);
      a = std::sin(t) / t;
      b = (1 - std::cos(t)) / t2;
      c = (1 - a) / t2;
    }
    const Matrix3 W = skew(phi), W2 = W * W;
    R = Matrix3::Identity() + a * W + b * W2;
    Jr = Matrix3::Identity() - b * W + c * W2;
  }
};

struct Pose {
  Matrix3 R = Matrix3::Identity();
  Vector3 p = Vector3::Zero();

  static Pose of(const double* T) {
    const Matrix<4, 4> M(T);
    return {M.topLeftCorner<3, 3>(), M.topRightCorner<3, 1>()};
  }
  void store(double* T) const { Eigen::Map<Matrix<4, 4>>{T} = matrix(); }

  static Pose exp(const Vector<6>& zeta) {
    const Turn turn(zeta.head<3>());
    return {turn.R, turn.Jr.transpose() * zeta.tail<3>()};
  }
  Vector<6> log() const {
    const Eigen::AngleAxisd turn{Eigen::Quaterniond(R)};
    const Vector3 phi = turn.angle() * turn.axis();
    return (Vector<6>() << phi, Turn(phi).Jr.transpose().inverse() * p).finished();
  }
  Pose operator*(const Pose& other) const { return {R * other.R, R * other.p + p}; }
  Pose inverse() const { return {R.transpose(), -(R.transpose() * p)}; }
  Matrix<4, 4> matrix() const { return (Matrix<4, 4>() << R, p, 0, 0, 0, 1).finished(); }
  Matrix6 Ad() const { return (Matrix6() << R, Matrix3::Zero(), skew(p) * R, R).finished(); }
};

}  // namespace lie_ekf
