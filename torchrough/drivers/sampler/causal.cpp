// The C++ implementation of causal.py, which must give the same bits. library.py prepends sampler.cpp.

constexpr int64_t SHORT_LAGS = 8;

static bool any_weight(const double* weights, int64_t count, int64_t stride = 1) {
  for (int64_t i = 0; i < count; ++i)
    if (weights[i * stride] != 0) return true;
  return false;
}

// The sum of `group` tiles that lie `stride` apart, times their weights. A tile of weight 0 may not have been drawn.
static void mix_tiles(V* __restrict sum, int64_t steps, const V* __restrict tiles, int64_t stride,
                      const double* weights, int64_t group) {
  bool is_first = true;
  for (int64_t member = 0; member < group; ++member, tiles += stride) {
    const V weight = splat(weights[member]);
    if (weights[member] == 0) continue;
    if (is_first) for (int64_t i = 0; i < steps; ++i) sum[i] = tiles[i] * weight;
    else for (int64_t i = 0; i < steps; ++i) sum[i] += tiles[i] * weight;
    is_first = false;
  }
  if (is_first) __builtin_memset(sum, 0, steps * sizeof(V));
}

// The right-angle convolution of `values`, in place. `z` is scratch memory for the transform.
static void convolve(V* values, int64_t steps, Complex* z, Stage whole, const Root* twist, const Root* gains) {
  for (int64_t i = 0; i < steps; ++i) z[i] = {values[i] * twist[i].re, values[i] * twist[i].im};
  for (int64_t i = steps; i < whole.length; ++i) z[i] = {V(), V()};
  transform<IN_FREQUENCY>(z, whole.length, whole);
  for (int64_t i = 0; i < whole.length; ++i) {
    asm volatile("");  // as in `butterflies`
    const Complex product = z[i] * gains[i];
    z[i] = {product.re, -product.im};
  }
  transform<IN_TIME>(z, whole.length, whole);
  for (int64_t i = 0; i < steps; ++i) values[i] = z[i].re * twist[i].re - z[i].im * twist[i].im;
}

// Adds the short filter of `input`, which must be preceded in memory by SHORT_LAGS zeros.
static void add_short_filter(V* __restrict result, int64_t steps, const V* __restrict input, const double* weights) {
  V factors[SHORT_LAGS];
  for (int64_t lag = 0; lag < SHORT_LAGS; ++lag) factors[lag] = splat(weights[lag]);
  for (int64_t i = 0; i < steps; ++i) {
    V sum = result[i];
    for (int64_t lag = 0; lag < SHORT_LAGS; ++lag) sum += input[i - lag] * factors[lag];
    result[i] = sum;
  }
}

// `out` is (steps, series, paths). The normals are `given`, as (steps, 2, series, paths), or else drawn from the keys
// `rows`, as (2, steps), and `keys`, as (series, paths). A task is `each` paths of one group of series.
static void causal(Tasks& tasks, int64_t each, void* out, int64_t single, const double* given, const uint64_t* rows,
                   const uint64_t* keys, const double* edges, int64_t steps, int64_t series, int64_t paths,
                   int64_t channels, int64_t group, const double* mixing, const bool* has_memory,
                   const double* short_weights, int64_t length, const int64_t* radices, const Root* roots,
                   const Root* twist, const Root* gains) {
  const int64_t tile = steps + 1, runs = (paths + each - 1) / each;  // tiles start on different cache sets
  const int64_t tiles = each / LANES, width = series * paths;
  V* const zeros = tasks.scratch<V>();
  V* const work = zeros + SHORT_LAGS;
  V* const normals = work + 2 * length;
  V* const results = normals + 2 * group * tile;
  __builtin_memset(zeros, 0, SHORT_LAGS * sizeof(V));
  for (int64_t task; tasks.take(task);) {
    const int64_t first = task / runs * group, start = task % runs * each, columns = least(each, paths - start);
    const double* const weights = mixing + first % channels * 2 * group;
    for (int64_t column = 0; column < columns; column += LANES) {
      const int64_t lanes = least(LANES, columns - column);
      for (int64_t input = 0; input < 2; ++input)
        for (int64_t member = 0; member < group; ++member) {
          if (!any_weight(weights + input * group + member, group, 2 * group)) continue;
          V* const target = normals + (input * group + member) * tile;
          const int64_t place = (first + member) * paths + start + column;
          if (given)
            for (int64_t i = 0; i < steps; ++i) target[i] = load(given + (2 * i + input) * width + place, lanes);
          else
            draw_tile(reinterpret_cast<double*>(target), edges, rows + input * steps, steps, keys + place, lanes);
        }
      for (int64_t member = 0; member < group; ++member) {
        const int64_t channel = first % channels + member;
        const double* const own = weights + member * 2 * group;
        V* const result = results + (member * tiles + column / LANES) * tile;
        mix_tiles(result, steps, normals, tile, own, group);
        if (has_memory[channel] && any_weight(own, group))
          convolve(result, steps, reinterpret_cast<Complex*>(work), {length, 1, radices, roots}, twist,
                   gains + channel * length);
        if (!any_weight(own + group, group)) continue;
        mix_tiles(work, steps, normals + group * tile, tile, own + group, group);
        add_short_filter(result, steps, work, short_weights + channel * SHORT_LAGS);
      }
    }
    for (int64_t member = 0; member < group; ++member) {
      const int64_t place = (first + member) * paths + start;
      const V* const done = results + member * tiles * tile;
      if (single) store_tiles(static_cast<float*>(out) + place, steps, width, columns, done, tile);
      else store_tiles(static_cast<double*>(out) + place, steps, width, columns, done, tile);
    }
  }
}
EXPORT_TASKS(causal)
