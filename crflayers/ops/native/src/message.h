// activation(gain * base + lattice message + grid message), strip by strip, inside the cache.
#pragma once
#include "blur.h"
#include "mixing.h"
#include "tiles.h"

namespace crflayers {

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

inline void mark_changes(const float* before, const float* after, i64 count, i64 channels, uint8_t* changed) {
  const i64 size = count * channels;
  const auto differ = [=](i64 i) INLINED { return load_some(before + i, size - i) != load_some(after + i, size - i); };
  std::fill_n(changed, count, 0);
  for_lanes_where(size, differ, [=](i64 i) { changed[uint32_t(i) / uint32_t(channels)] = 1; });
}

// Slices in short runs, between which the rows that are needed next are asked for.
inline void slice_and_prefetch(const Message& m, const BlurredVertices& vertices, i64 point, i64 count, float* out) {
  const i64 channels = m.channels, run = round_up(ceil_div(256, channels), 16);
  for (i64 i = 0; i < count; i += run) {
    if (m.base) prefetch_range(m.base, (point + i) * channels, run * channels);
    prefetch_range(m.out, (point + i) * channels, run * channels);
    vertices.slice(point + i, point + std::min(count, i + run), out + i * channels);
  }
}

// With a probe, each weighting's correlation receives probe^T (post * filter(pre * values)), shaped like its mix.
inline void pass_message(const Message& m, int threads) {
  const i64 channels = m.channels;
  std::optional<BlurredVertices> vertices;
  if (m.lattice) vertices.emplace(*m.lattice, m.values, m.of_lattice.pre, channels, m.transposed, threads);
  if (m.history)
    parallel_ranges(threads, m.lattice->vertex_count * channels, 1 << 16, [&](i64 begin, i64 end) {
      std::copy(vertices->rows() + begin, vertices->rows() + end, m.history->vertices + begin);
    });
  const float lattice_gain = m.lattice ? slice_gain(*m.lattice) : 1.f;
  const Tiles tiles(m.grid, m.batch, m.points, channels);
  Correlation of_lattice(m.of_lattice, channels, tiles.tasks()), of_grid(m.of_grid, channels, tiles.tasks());

  tiles.for_each(m.values, m.of_grid.pre, threads, [&](const Tiles::Tile& tile) {
    Scratch<float> sliced(tile.block * channels), partial(tile.block * channels), scores(tile.block * channels);
    const Planes transposed(channels, tile.block);
    tile.for_blocks([&](i64 point, i64 count, const float* convolved) {
      float *out = m.out + point * channels, *total = m.activation == IDENTITY ? out : scores;
      const float* sum = m.base ? m.base + point * channels : nullptr;
      float gain = m.gain;
      const auto add = [&](const float* filtered, float factor, const Weighting& w, Correlation& c, float* to) {
        add_message(sum, gain, filtered, factor, w, point, count, channels, to);
        if (m.probe) c.add(tile.task, m.probe + point * channels, filtered, from_point(w.post, point), count);
        sum = to, gain = 1.f;
      };
      if (m.lattice) {
        slice_and_prefetch(m, *vertices, point, count, sliced);
        add(sliced, lattice_gain, m.of_lattice, of_lattice, m.grid ? partial : total);
      }
      if (m.grid) add(convolved, 1.f, m.of_grid, of_grid, total);
      if (m.activation == IDENTITY) return;
      transposed.read_rows(sum, count);
      if (m.history) {
        std::copy_n(convolved, count * channels, m.history->convolved + m.grid->padded(point) * channels);
        transposed.measure_slack(count, m.history->slack + point, m.history->labels + point);
      }
      transposed.activate(count, m.activation, out);
      if (m.history) mark_changes(m.values + point * channels, out, count, channels, m.history->changed + point);
    });
  });
  of_lattice.write(lattice_gain), of_grid.write();
}

}  // namespace crflayers
