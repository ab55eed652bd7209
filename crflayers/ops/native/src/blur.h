// Blur and slice. Vertex arrays keep a row of zeros at index -1, for missing neighbours.
#pragma once
#include "splat.h"

class VertexRows {
 public:
  VertexRows(i64 count, i64 channels) : margin(round_up(channels, 16)), memory(margin + count * channels) {
    std::fill_n(&memory[0], margin, 0.f);
  }
  float* data() const { return memory + margin; }

 private:
  const i64 margin;
  Scratch<float> memory;
};

// out[v - begin] = own + (below + above) / 2, where vertex v is row v - origin of `in`.
inline void blur(const Lattice& lattice, i64 axis, const float* in, i64 origin, i64 channels, i64 begin, i64 end, float* out) {
  const i32 *below = lattice.neighbours + axis * 2 * lattice.vertex_count, *above = below + lattice.vertex_count;
  const i64 block = channels > 4 * LANES ? 64 : end - begin;  // long rows take several panels each
  for (i64 first = begin; first < end; first += block)
    for_panels(channels, [=](auto panel) {
      using P = decltype(panel);
      const i64 pitch = P::pitch(channels);
      for (i64 v = first, stop = std::min(end, first + block); v < stop; ++v) {
        const float* own = in + (v - origin) * pitch;
        const float* left = in + std::max<i64>(below[v] - origin, -1) * pitch;
        const float* right = in + std::max<i64>(above[v] - origin, -1) * pitch;
        UNROLL for (int k = 0; k < P::count; ++k) {
          const i64 at = panel.at[k];
          store(out + (v - begin) * pitch + at, load<P::width>(own + at) + 0.5f * (load<P::width>(left + at) + load<P::width>(right + at)));
        }
      }
    });
}

// The values of the vertices after the splat and every blur. Stages that stay within a cell follow
// the stage before them at once, while the cell is in cache.
class BlurredVertices {
 public:
  BlurredVertices(const Lattice& lattice, const float* values, const float* scale, i64 channels, bool transposed, int threads)
      : lattice(lattice), channels(channels), first(lattice.vertex_count, channels), second(lattice.vertex_count, channels) {
    std::vector<i64> axes;
    if (lattice.splat_copies() > 1) splat_by_point(lattice, values, scale, channels, threads, first.data());
    else axes.push_back(SPLAT);
    for (i64 j = 0; j < lattice.corners; ++j) axes.push_back(transposed ? lattice.corners - 1 - j : j);
    const std::vector<i64> groups = group_cells(threads);
    float *in = first.data(), *out = second.data();
    for (size_t stage = 0, stop; stage < axes.size(); stage = stop, std::swap(in, out)) {
      for (stop = stage + 1; !groups.empty() && stop < axes.size() && axes[stop] >= CELL_AXES;) ++stop;
      const std::vector<i64> tasks = stop > stage + 1 ? groups : even_ranges(axes[stage] == SPLAT);
      parallel_tasks(threads, tasks.size() - 1, [&](i64 task) {
        const i64 begin = tasks[task], end = tasks[task + 1], count = stop > stage + 1 ? end - begin : 0;
        const VertexRows even(count, channels), odd(count, channels);
        const float* from = in;
        for (size_t s = stage; s < stop; ++s) {
          float* to = s + 1 == stop ? out + begin * channels : s % 2 ? odd.data() : even.data();
          if (axes[s] == SPLAT) splat_by_vertex(lattice, values, scale, channels, begin, end, to);
          else blur(lattice, axes[s], from, s == stage ? 0 : begin, channels, begin, end, to);
          from = to;
        }
      });
    }
    result = in;
  }

  // Interpolates the vertices at points [begin, end), and calls use(point - begin, start of its row, channel, vector).
  template <class Use> INLINE void slice(i64 begin, i64 end, Use use) const {
    if (lattice.corners == 6) slice_corners<6>(begin, end, use);
    else slice_corners<0>(begin, end, use);
  }

  // out[p, m] = the inner product of row p of `probe` with the vertex at corner m of point p.
  void products(const float* probe, i64 begin, i64 end, float* out) const {
    for (i64 entry = begin * lattice.corners, p = begin; p < end; ++p)
      for (i64 m = 0; m < lattice.corners; ++m, ++entry) {
        const float *vertex = result + lattice.vertices[entry] * channels, *row = probe + p * channels;
        const float* ahead = result + lattice.vertices[std::min(entry + 24, end * lattice.corners - 1)] * channels;
        __builtin_prefetch(ahead), __builtin_prefetch(ahead + channels - 1);
        Vec<4> sum = {};
        i64 c = 0;
        for (; c + 4 <= channels; c += 4) sum += load<4>(vertex + c) * load<4>(row + c);
        float total = (sum[0] + sum[1]) + (sum[2] + sum[3]);
        for (; c < channels; ++c) total += vertex[c] * row[c];
        out[entry] = total * gain();
      }
  }

 private:
  static constexpr i64 SPLAT = -1;
  const Lattice& lattice;
  const i64 channels;
  const VertexRows first, second;
  const float* result;

  float gain() const { return 1.f / (1.f + 2.f / float(u64(1) << std::min<i64>(lattice.corners, 63))); }

  // Runs of whole cells; none if one cell would keep the other threads waiting.
  std::vector<i64> group_cells(int threads) const {
    const i64 enough = ceil_div(1 << 14, channels), too_many = std::max(enough, lattice.vertex_count / (2 * threads));
    std::vector<i64> groups{0};
    for (i64 c = 1; c <= lattice.cell_count; ++c) {
      if (lattice.cells[c] - lattice.cells[c - 1] > too_many) return {};
      if (lattice.cells[c] - groups.back() >= enough || c == lattice.cell_count) groups.push_back(lattice.cells[c]);
    }
    return groups;
  }

  std::vector<i64> even_ranges(bool by_entries) const {
    const i64 count = lattice.vertex_count, grain = std::clamp<i64>((1 << 17) / channels, 64, 1 << 14);
    std::vector<i64> bounds{0};
    for (i64 v = 0; v < count; bounds.push_back(v))
      v = by_entries ? std::lower_bound(lattice.offsets + v, lattice.offsets + count, lattice.offsets[v] + grain) - lattice.offsets
                     : std::min(count, v + grain);
    return bounds;
  }

  template <int CORNERS, class Use> void slice_corners(i64 begin, i64 end, Use use) const {
    const i64 corners = CORNERS ? CORNERS : lattice.corners, length = channels;
    const i32* vertices = lattice.vertices + begin * corners;
    const float *weights = lattice.weights + begin * corners, *rows = result, scale = gain();
    const bool cached = lattice.vertex_count * channels < (1 << 18);
    const i64 prefetch_stop = cached ? 0 : lattice.points - begin - 8;
    for_panels(length, [=](auto panel) {
      using P = decltype(panel);
      const i64 pitch = P::pitch(length);
      for (i64 p = 0; p < end - begin; ++p) {
        typename P::V sum[P::count] = {};
        prefetch_far(vertices, (p + 64) * corners), prefetch_far(weights, (p + 64) * corners);
        if (p < prefetch_stop) {
          UNROLL for (i64 m = 0; m < corners; ++m) prefetch_row(rows + vertices[(p + 8) * corners + m] * pitch, panel);
        }
        UNROLL for (i64 m = 0; m < corners; ++m) {
          const float* row = rows + vertices[p * corners + m] * pitch;
          UNROLL for (int k = 0; k < P::count; ++k) sum[k] += weights[p * corners + m] * load<P::width>(row + panel.at[k]);
        }
        UNROLL for (int k = 0; k < P::count; ++k) use(p, p * pitch, panel.at[k], sum[k] * scale);
      }
    });
  }
};
