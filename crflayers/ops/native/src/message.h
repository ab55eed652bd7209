// activation(gain * base + lattice message + grid message), strip by strip, inside the cache.
#pragma once
#include <optional>

#include "blur.h"
#include "gaussian.h"
#include "simplex.h"

namespace crflayers {

// post * filter(pre * values) @ mix. Any pointer may be null.
struct Weighting {
  const float *pre, *post, *mix;
  i64 mix_is_matrix;
  float* correlation;  // receives probe^T (post * filter(pre * values)), shaped like mix
};

// What a projected message leaves behind, so that the next can follow from it; see changes.h.
struct History {
  float *vertices, *convolved, *slack;
  i32* labels;
  uint8_t* changed;  // whether a point's result differs from its values
};

struct Message {
  const float *values, *base, *probe;
  float* out;
  const Lattice* lattice;
  const Grid* grid;
  const History* history;
  Weighting of_lattice, of_grid;
  i64 batch, points, channels, transposed;
  Activation activation;
  float gain;
};

// out = gain * in + post * filtered @ mix, for `count` rows. `in` may be null; it is never `out`.
inline void add_message(const float* in, float gain, const float* filtered, const Weighting& w, i64 point, i64 count,
                        i64 channels, float* out) {
  const float *mix = w.mix, *post = w.post ? w.post + point : nullptr;
  const bool matrix = w.mix_is_matrix;
  i64 done = 0;
  if (!matrix)
    if_narrow(channels, [&](auto K) {
      const Floats diagonal = mix ? repeated_row<K()>(mix) : all(1.f);
      for (; done + LANES <= count; done += LANES) {
        const Floats scale = post ? load(post + done) : all(1.f);
        for (int j = 0; j < K(); ++j) {
          const i64 at = done * K + j * LANES;
          const Floats added = per_float<K()>(scale, j) * (diagonal * load(filtered + at));
          store(out + at, in ? gain * load(in + at) + added : added);
        }
      }
    });
  for_panels(channels, [=](auto panel) {
    using P = decltype(panel);
    typename P::V diagonal[P::count];
    UNROLL for (int k = 0; k < P::count; ++k) diagonal[k] =
        mix ? load<P::width>(mix + panel.at[k]) : typename P::V{} + 1.f;
    const i64 pitch = P::pitch(channels);
    for (i64 p = done; p < count; ++p) {
      const float *row = filtered + p * pitch, scale = post ? post[p] : 1.f;
      typename P::V sum[P::count] = {};
      if (matrix) {
        for (i64 c = 0; c < channels; ++c) {
          UNROLL for (int k = 0; k < P::count; ++k) sum[k] += row[c] * load<P::width>(mix + c * channels + panel.at[k]);
        }
      } else {
        UNROLL for (int k = 0; k < P::count; ++k) sum[k] = diagonal[k] * load<P::width>(row + panel.at[k]);
      }
      UNROLL for (int k = 0; k < P::count; ++k) {
        const i64 at = p * pitch + panel.at[k];
        store(out + at, in ? gain * load<P::width>(in + at) + scale * sum[k] : scale * sum[k]);
      }
    }
  });
}

// The usual iteration, with both filters and diagonal mixes, without leaving the registers.
inline void add_plain_messages(const Message& m, const BlurredVertices& vertices, const float* convolved, i64 point,
                               i64 count, float* total) {
  const float *base = m.base + point * m.channels, *out = m.out + point * m.channels, gain = m.gain;
  const float *lattice_post = m.of_lattice.post + point, *grid_post = m.of_grid.post + point;
  const float *lattice_mix = m.of_lattice.mix, *grid_mix = m.of_grid.mix;
  vertices.slice(point, point + count, [=](i64 p, i64 row, i64 channel, auto sliced) {
    constexpr int W = sizeof sliced / sizeof(float);
    const i64 at = row + channel;
    prefetch_far(base, at + 512), prefetch_far(out, at);
    store(total + at, gain * load<W>(base + at) + lattice_post[p] * load<W>(lattice_mix + channel) * sliced +
                          grid_post[p] * load<W>(grid_mix + channel) * load<W>(convolved + at));
  });
}

inline void correlate(const float* probe, const float* filtered, const Weighting& w, i64 point, i64 count, i64 channels,
                      float* sums) {
  i64 done = 0;
  if (!w.mix_is_matrix)
    if_narrow(channels, [&](auto K) {
      Floats sum = {};
      for (; done + LANES <= count; done += LANES) {
        const Floats scale = w.post ? load(w.post + point + done) : all(1.f);
        for (int j = 0; j < K(); ++j)
          sum += per_float<K()>(scale, j) * load(probe + (point + done) * K + j * LANES) *
                 load(filtered + done * K + j * LANES);
      }
      for (int lane = 0; lane < LANES; ++lane) sums[lane % K] += sum[lane];
    });
  if (done == count) return;
  Scratch<float> part(channels);
  for (i64 c = 0; c < (w.mix_is_matrix ? channels : 1); ++c) {
    for_panels(channels, [&](auto panel) {
      using P = decltype(panel);
      typename P::V sum[P::count] = {};
      for (i64 p = done; p < count; ++p) {
        const float *row = probe + (point + p) * channels, scale = w.post ? w.post[point + p] : 1.f;
        UNROLL for (int k = 0; k < P::count; ++k) {
          const auto value = load<P::width>(filtered + p * channels + panel.at[k]);
          sum[k] += w.mix_is_matrix ? scale * row[c] * value : scale * load<P::width>(row + panel.at[k]) * value;
        }
      }
      UNROLL for (int k = 0; k < P::count; ++k) store(part + panel.at[k], sum[k]);
    });
    for (i64 other = 0; other < channels; ++other) sums[c * channels + other] += part[other];
  }
}

// Per-task parts of a correlation, added up in a fixed order.
struct Correlation {
  const Weighting& weighting;
  const i64 size, tasks;
  std::vector<float> parts;

  Correlation(const Weighting& w, i64 channels, i64 tasks)
      : weighting(w),
        size(!w.correlation    ? 0
             : w.mix_is_matrix ? channels * channels
                               : channels),
        tasks(tasks),
        parts(size * tasks) {}

  void write() const {
    for (i64 i = 0; i < size; ++i) {
      double sum = 0;
      for (i64 task = 0; task < tasks; ++task) sum += parts[task * size + i];
      weighting.correlation[i] = float(sum);
    }
  }
};

inline void write_products(const Planes& message, const float* probe_rows, i64 count, float* out) {
  const Planes probe(message.labels, count);
  probe.read_rows(probe_rows, count);
  for (i64 p = 0; p < count; p += LANES) {
    Floats sum = {};
    for (i64 l = 0; l < message.labels; ++l) sum += message.column(p)[l] * probe.column(p)[l];
    store_some(out + p, sum, count - p);
  }
}

inline void mark_changes(const float* before, const float* after, i64 count, i64 channels, uint8_t* changed) {
  const i64 size = count * channels;
  const auto differ = [=](i64 i) INLINED { return load_some(before + i, size - i) != load_some(after + i, size - i); };
  std::fill_n(changed, count, 0);
  for_lanes_where(size, differ, [=](i64 i) { changed[uint32_t(i) / uint32_t(channels)] = 1; });
}

inline void pass_message(const Message& m, int threads) {
  const i64 channels = m.channels, block = points_per_block(channels);
  std::optional<BlurredVertices> vertices;
  if (m.lattice) vertices.emplace(*m.lattice, m.values, m.of_lattice.pre, channels, m.transposed, threads);
  if (m.history)
    parallel_ranges(threads, m.lattice->vertex_count * channels, 1 << 16, [&](i64 begin, i64 end) {
      std::copy(vertices->rows() + begin, vertices->rows() + end, m.history->vertices + begin);
    });

  const bool volume = m.grid && (m.grid->radius[0] > 0 || m.grid->taps[0][0] != 1.f);
  Scratch<float> deep(volume ? m.batch * m.points * channels : 0);
  if (volume) convolve_depth(*m.grid, m.values, m.of_grid.pre, m.batch, channels, threads, deep);
  const float *grid_values = volume ? deep : m.values, *grid_pre = volume ? nullptr : m.of_grid.pre;

  // Without a grid, all the points are one line.
  const i64 height = m.grid ? m.grid->size[1] : 1, width = m.grid ? m.grid->size[2] : m.batch * m.points;
  const i64 planes = m.batch * m.points / (height * width);
  const i64 strips = ceil_div(width, height > 1 ? 4 * block : 32 * block),
            strip_width = round_up(ceil_div(width, strips), 16);
  const i64 band_height = round_up(m.grid ? std::max<i64>(16, m.grid->radius[1]) : 1, GaussianStrip::LINES);
  const i64 bands = ceil_div(height, band_height), tasks = planes * strips * bands;
  Correlation of_lattice(m.of_lattice, channels, tasks), of_grid(m.of_grid, channels, tasks);

  auto is_diagonal = [](const Weighting& w) { return w.post && w.mix && !w.mix_is_matrix && !w.correlation; };
  const bool is_plain =
      channels > 4 && m.base && m.lattice && m.grid && is_diagonal(m.of_lattice) && is_diagonal(m.of_grid);

  parallel_tasks_with<std::optional<GaussianStrip>>(threads, tasks, [&](i64 task, auto& strip) {
    const i64 origin = task / (bands * strips) * height * width, top = task % bands * band_height;
    const i64 left = task / bands % strips * strip_width, right = std::min(width, left + strip_width);
    if (left >= right) return;
    if (m.grid && !(strip && strip->goes_on_with(grid_values + origin * channels, top, left)))
      strip.emplace(*m.grid, grid_values + origin * channels, grid_pre ? grid_pre + origin : nullptr, channels, top,
                    left, right - left);
    Scratch<float> sliced(block * channels), partial(block * channels), scores(block * channels);
    const Planes transposed(channels, block);
    for (i64 y = top; y < std::min(height, top + band_height); ++y) {
      const float* line = m.grid ? strip->line(y) : nullptr;
      for (i64 x = left; x < right; x += block) {
        const i64 point = origin + y * width + x, count = std::min(block, right - x);
        float *out = m.out + point * (m.activation == PRODUCTS ? 1 : channels),
              *total = m.activation == IDENTITY ? out : scores;
        const float* sum = m.base ? m.base + point * channels : nullptr;
        float gain = m.gain;
        auto add = [&](const float* filtered, Correlation& c, float* to) {
          add_message(sum, gain, filtered, c.weighting, point, count, channels, to);
          if (c.size) correlate(m.probe, filtered, c.weighting, point, count, channels, &c.parts[task * c.size]);
          sum = to, gain = 1.f;
        };
        if (is_plain) {
          add_plain_messages(m, *vertices, line + (x - left) * channels, point, count, total);
          sum = total;
        } else {
          if (m.lattice) {
            float* to = sliced;
            vertices->slice(point, point + count,
                            [=](i64, i64 row, i64 channel, auto value) { store(to + row + channel, value); });
            add(sliced, of_lattice, m.grid ? partial : total);
          }
          if (m.grid) add(line + (x - left) * channels, of_grid, total);
        }
        if (m.activation == IDENTITY) continue;
        transposed.read_rows(sum, count);
        if (m.history) {
          float* kept = m.history->convolved + (y * m.grid->padded_width() + x) * channels;
          std::copy_n(line + (x - left) * channels, count * channels, kept);
          transposed.measure_slack(count, m.history->slack + point, m.history->labels + point);
        }
        if (m.activation == PRODUCTS)
          write_products(transposed, m.probe + point * channels, count, out);
        else
          transposed.activate(count, m.activation, out);
        if (m.history) mark_changes(m.values + point * channels, out, count, channels, m.history->changed + point);
      }
    }
  });
  of_lattice.write();
  of_grid.write();
}

}  // namespace crflayers
