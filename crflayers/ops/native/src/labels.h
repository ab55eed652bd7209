// The way into and out of the solver's layout, for one image, keeping only some of its labels.
#pragma once
#include "simplex.h"

constexpr float IMPOSSIBLE = -1e9f, TINY = std::numeric_limits<float>::min();

struct Logits {
  const float* values;
  i64 labels, points, labels_last;
  const i64* kept;
  i64 kept_count, columns;  // a column beyond the kept labels stands for all the others
  float temperature;
};

inline i64 block_size(const Logits& logits) { return std::clamp<i64>(8192 / logits.labels / 16 * 16, 16, 512); }

// Calls body(planes of the logits, spare planes of `columns` labels, first point, count) on every block.
template <class F> void for_blocks(const Logits& logits, int threads, F&& body) {
  const i64 block = block_size(logits);
  parallel_ranges(threads, logits.points, 16 * block, [&](i64 begin, i64 end) {
    const Planes planes(logits.labels, block), spare(logits.columns, block);
    for (; begin < end; begin += block) {
      const i64 count = std::min(block, end - begin);
      if (logits.labels_last) planes.read_rows(logits.values + begin * logits.labels, count);
      else planes.read_planes(logits.values + begin, logits.points, count);
      body(planes, spare, begin, count);
    }
  });
}

// Two rows: each label's largest ratio to the best label's probability, and the sum of the squared
// ratios, over the real points. A NaN counts as a ratio of one.
inline void label_ratios(const Logits& logits, const uint8_t* mask, int threads, float* out) {
  const i64 labels = logits.labels, grain = 16 * block_size(logits), tasks = ceil_div(logits.points, grain);
  std::vector<float> parts(tasks * labels * 2 * LANES);
  for_blocks(logits, threads, [&](const Planes& planes, const Planes&, i64 begin, i64 count) {
    Scratch<float> best(planes.pitch), real(planes.pitch);
    for (i64 p = 0; p < count; p += LANES) store(best + p, planes.column(p).maximum());
    for (i64 p = 0; p < round_up(count, LANES); ++p) real[p] = p < count;
    for (i64 p = 0; mask && p < count; ++p) real[p] = mask[begin + p] != 0;
    for (i64 l = 0; l < labels; ++l) {
      float* part = &parts[(begin / grain * labels + l) * 2 * LANES];
      Floats peak = load(part), squares = load(part + LANES);
      for (i64 p = 0; p < count; p += LANES) {
        Floats ratio = exp_negative(load(planes.plane(l) + p) - load(best + p));
        ratio = (ratio < 1.f ? ratio : all(1.f)) * load(real + p);
        peak = larger(ratio, peak);
        squares += ratio * ratio;
      }
      store(part, peak), store(part + LANES, squares);
    }
  });
  std::fill_n(out, 2 * labels, 0.f);
  for (i64 part = 0; part < tasks * labels; ++part)
    for (int lane = 0; lane < LANES; ++lane) {
      out[part % labels] = std::max(out[part % labels], parts[part * 2 * LANES + lane]);
      out[labels + part % labels] += parts[(part * 2 + 1) * LANES + lane];
    }
}

// Rows of the kept labels' log-probabilities and probabilities.
inline void gather_labels(const Logits& logits, int threads, float* scores, float* marginals) {
  std::vector<uint8_t> dropped(logits.labels, 1);
  for (i64 k = 0; k < logits.kept_count; ++k) dropped[logits.kept[k]] = 0;
  const i64 kept = logits.kept_count;
  const bool has_rest = logits.columns > kept;
  const float coldness = 1.f / logits.temperature;
  for_blocks(logits, threads, [&](const Planes& planes, const Planes& rows, i64 begin, i64 count) {
    for (i64 p = 0; p < count; p += LANES) {
      const Column in = planes.column(p), out = rows.column(p);
      const Floats best = in.maximum();
      Floats sum = {}, rest = {};
      for (i64 l = 0; l < in.labels; ++l) {
        const Floats term = exp_negative(in[l] - best);
        sum += term;
        if (dropped[l]) rest += coldness == 1.f ? term : exp_negative((in[l] - best) * coldness);
      }
      const Floats log_sum = log_positive(sum);
      for (i64 k = 0; k < kept; ++k) out.set(k, larger(all(IMPOSSIBLE), in[logits.kept[k]] - best - log_sum));
      if (has_rest) out.set(kept, rest < TINY ? all(IMPOSSIBLE) : log_positive(rest) * logits.temperature - log_sum);
    }
    rows.write_rows(scores + begin * logits.columns, count);
    for (i64 k = 0; k < logits.columns; ++k)
      for (i64 p = 0; p < count; p += LANES) store(rows.plane(k) + p, exp_negative(load(rows.plane(k) + p)));
    rows.write_rows(marginals + begin * logits.columns, count);
  });
}

// The log-probabilities of all labels, laid out like the logits, from rows of scores or of marginals.
inline void scatter_labels(const Logits& logits, const float* result, bool result_is_scores, bool skip, int threads, float* out) {
  std::vector<i64> column_of(logits.labels, -1);
  for (i64 k = 0; k < logits.kept_count; ++k) column_of[logits.kept[k]] = k;
  const float coldness = 1.f / logits.temperature, log_half = -0.693147181f;
  for_blocks(logits, threads, [&](const Planes& planes, const Planes& rows, i64 begin, i64 count) {
    rows.read_rows(result + begin * logits.columns, count);
    for (i64 p = 0; p < count; p += LANES) {
      const Column in = planes.column(p), solved = rows.column(p);
      const Floats best = in.maximum(), log_sum = in.log_sum_exp(best);
      Floats top = {}, log_total = solved[0] - solved[0];  // a NaN result reaches every label
      if (result_is_scores) log_total = solved.log_sum_exp(top = solved.maximum());
      for (i64 l = 0; l < in.labels; ++l) {
        const Floats prior = larger(all(IMPOSSIBLE), in[l] - best - log_sum);
        const i64 k = column_of[l];
        Floats value;
        if (result_is_scores) {
          value = (k < 0 ? prior * coldness : solved[k]) - top - log_total;
          if (skip) {
            const Floats high = larger(prior, value), low = prior > value ? value : prior;
            value = high + log_positive(0.5f + 0.5f * exp_negative(low - high));
          }
        } else if (k < 0 || !any(solved[k] != 0.f)) {
          value = (skip ? prior + log_half : all(std::log(TINY))) + log_total;
        } else {
          const Floats mass = skip ? 0.5f * (solved[k] + exp_negative(prior)) : solved[k];
          value = log_positive(larger(all(TINY), mass));
          if (skip) value = solved[k] <= 0.f ? prior + log_half : value;
        }
        in.set(l, (in[l] == -INF) & (value == value) ? all(-INF) : value);
      }
    }
    if (logits.labels_last) planes.write_rows(out + begin * logits.labels, count);
    else planes.write_planes(out + begin, logits.points, count);
  });
}
