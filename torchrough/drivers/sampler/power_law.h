// The square root of a circulant covariance that falls by a power law, with one law in each lane.
// power_law.py explains it, and must give the same bits. library.py prepends fourier.h.
#include "arithmetic.h"

// The columns of a law's row.
constexpr int64_t EXPONENT = 0, FIRST_LAG = 1, SCALE = 2, COEFFICIENTS = 3, LAW_COLUMNS = 30;

// For x between -700 and 700.
INLINE V portable_exp(V x) {
  constexpr double ROUNDER = 0x1.8p52 + 1023;
  const V rounded = x * 1.4426950408889634 + ROUNDER, n = rounded - ROUNDER;
  const V r = (x - n * 0x1.62e42feep-1) - n * 0x1.a39ef35793c76p-33;
  V total = r * (1.0 / 6227020800);
#pragma GCC unroll 12
  for (int64_t order = 13, factorial = 6227020800; order > 1; --order) total = (total + 1.0 / (factorial /= order)) * r;
  return (total + 1) * math::from_bits(math::bits(rounded) << 52);
}

// The rows of the laws, and tables with an entry for each lag or frequency. `imaginary` may be null.
struct PowerLaws {
  const double *real, *imaginary, *logs, *inverse_squares;
  const int64_t *terms, *places;
  const Root* half_roots;

  // Sets `roots`, for the frequencies 0 to `whole.length`: to their imaginary parts if there are any. `z` is scratch.
  void find_roots(V* roots, Complex* z, Stage whole, const int64_t* laws, int64_t lanes) const {
    V law[LAW_COLUMNS], slope[LAW_COLUMNS];
    for (int64_t column = 0; column < LAW_COLUMNS; ++column) {
      law[column] = slope[column] = V();
      for (int64_t i = 0; i < LANES; ++i) {
        const int64_t entry = laws[i < lanes ? i : 0] * LAW_COLUMNS + column;
        set_lane(law[column], i, real[entry]);
        if (imaginary) set_lane(slope[column], i, imaginary[entry]);
      }
    }
    const auto power = [&](int64_t lag) { return portable_exp(law[EXPONENT] * logs[lag]); };
    const auto value = [&](int64_t lag) { return power(lag) * series(law, lag); };
    transform_covariance(z, whole, splat(1), law[FIRST_LAG], value);
    for_each_eigenvalue(z, whole.length, [&](int64_t k, V eigenvalue) {
      roots[k] = square_root(select(eigenvalue > 0, eigenvalue, V()));
      if (!imaginary) roots[k] *= law[SCALE];
    });
    if (!imaginary) return;
    transform_covariance(z, whole, V(), slope[FIRST_LAG], [&](int64_t lag) {
      return power(lag) * (series(slope, lag) + slope[EXPONENT] * logs[lag] * series(law, lag));
    });
    for_each_eigenvalue(z, whole.length, [&](int64_t k, V eigenvalue) {
      const V twice = select(roots[k] > 0, 2 * roots[k], splat(math::INFINITE));
      roots[k] = eigenvalue * law[SCALE] / twice + roots[k] * slope[SCALE];
    });
  }

 private:
  V series(const V* law, int64_t lag) const {
    V total = law[COEFFICIENTS + terms[lag] - 1];
    for (int64_t j = terms[lag] - 2; j >= 0; --j) total = total * inverse_squares[lag] + law[COEFFICIENTS + j];
    return total;
  }

  template <typename Covariance>
  static void transform_covariance(Complex* z, Stage whole, V variance, V first, Covariance at) {
    V* const column = reinterpret_cast<V*>(z);
    column[0] = variance, column[1] = column[2 * whole.length - 1] = first;
    for (int64_t lag = 2; lag <= whole.length; ++lag) {
      asm volatile("");  // as in `butterflies`
      column[lag] = column[2 * whole.length - lag] = at(lag);
    }
    transform<IN_FREQUENCY>(z, whole.length, whole);
  }

  template <typename Use>
  void for_each_eigenvalue(const Complex* z, int64_t length, Use use) const {
    for (int64_t k = 0; k <= length / 2; ++k) {
      asm volatile("");
      const Complex a = z[places[k]], b = z[places[k ? length - k : 0]];
      const V even = a.re + b.re, odd = (a.im + b.im) * half_roots[k].re + (b.re - a.re) * half_roots[k].im;
      use(k, (even + odd) * 0.5);
      if (2 * k < length) use(length - k, (even - odd) * 0.5);
    }
  }
};
