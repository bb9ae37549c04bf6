// The stopping test of Newton's method, for a system of N unknowns in each lane. It is that of schemes/newton.py without
// the comparison of Jacobians, so it accepts less, and leaves the rest to the eager loop.
template <int64_t N>
class Newton {
 public:
  Newton(const V* start, Mask is_path) : done(!is_path) {
    for (int64_t i = 0; i < N; ++i) {
      guess[i] = math::abs(start[i]);
      done = done | !(guess[i] < math::INFINITE);  // a path that has blown up is reported with the outputs
    }
  }

  // Applies the update, and returns whether another iteration is needed.
  bool iterate(V* root, const V* update) {
    V size = V(), excess = V(), largest = V();
    Mask settled = V() == V();
    for (int64_t i = 0; i < N; ++i) {
      root[i] = select(done, root[i], root[i] - update[i]);
      const V change = math::abs(update[i]), scale = math::abs(root[i]) + guess[i];
      settled = settled & (change <= 4 * EPSILON * scale);
      excess = aten::maximum(excess, select(change <= STALL * scale, V(), change));
      size = aten::maximum(size, change), largest = aten::maximum(largest, scale);
    }
    Mask stalled = (size > previous / 2) & (excess == V());
    if (iterations >= $patience)
      stalled = stalled | ((4 * excess > 3 * previous_excess) & (excess < 4 * EPSILON * largest));
    done = done | ((settled | stalled) & (size < math::INFINITE));
    previous = size, previous_excess = excess;
    return failed() && ++iterations < $most_iterations;
  }

  bool failed() const { return any(!done); }

 private:
  static constexpr T EPSILON = $epsilon, STALL = $stall;
  V guess[N], previous = splat(math::INFINITE), previous_excess = previous;
  Mask done;
  int iterations = 0;
};
