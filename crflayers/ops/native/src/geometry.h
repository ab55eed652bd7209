// The gradients of the filters' geometry. crflayers/ops/reference documents them.
#pragma once
#include <numeric>

#include "embed.h"
#include "message.h"
#include "sparse.h"

namespace crflayers {

// Calls use(point, corner, inner product of the point's row with that corner's vertex), but not for runs of zero rows.
template <int CORNERS, int W, class Use>
void corner_products(const Lattice& lattice, const float* vertex_rows, const float* rows, i64 channels, i64 begin,
                     i64 end, Use use) {
  if constexpr (W > 1)
    if (channels < W) return corner_products<CORNERS, W / 2>(lattice, vertex_rows, rows, channels, begin, end, use);
  const i64 corners = CORNERS ? CORNERS : lattice.corners, last = channels - W, overlap = -channels & (W - 1);
  const i32* vertices = lattice.vertices;
  float fresh[W];  // the last vector ends with the row, and must not count again what the others have
  for (int lane = 0; lane < W; ++lane) fresh[lane] = lane >= overlap;
  for (i64 p = begin; (p = skip_zeros(rows, channels, p, end)) < end;)
    for (const i64 stop = std::min(end, p + 16); p < stop; ++p) {
      const float* row = rows + p * channels;
      const Vec<W> tail = load<W>(row + last) * load<W>(fresh);
      UNROLL for (i64 m = 0; m < corners; ++m) {
        const float* vertex = vertex_rows + vertices[p * corners + m] * channels;
        if (W > 4) {
          const float* ahead = vertex_rows + vertices[std::min(p + 4, end - 1) * corners + m] * channels;
          __builtin_prefetch(ahead), __builtin_prefetch(ahead + channels - 1);
        }
        Vec<W> sum = tail * load<W>(vertex + last);
        for (i64 c = 0; c < last; c += W) sum += load<W>(row + c) * load<W>(vertex + c);
        use(p, m, sum_of_lanes<W>(sum));
      }
    }
}

// `m.probe` is the gradient of the unmixed message. A weight acts twice: in the slice and in the splat.
inline void lattice_geometry(const Message& m, int threads, float* of_weights, float* of_pre, float* of_post) {
  const Lattice& lattice = *m.lattice;
  const i64 corners = lattice.corners;
  auto add = [&](const float* splatted, const float* splat_scale, bool transposed, const float* rows,
                 const float* scale, float* of_scale) {
    const BlurredVertices blurred(lattice, splatted, splat_scale, m.channels, transposed, threads);
    parallel_ranges(threads, lattice.points, 2048, [&](i64 begin, i64 end) {
      const float gain = slice_gain(lattice), *weights = lattice.weights;
      std::fill(of_scale + begin, of_scale + end, 0.f);
      if (of_scale == of_post) std::fill(of_weights + begin * corners, of_weights + end * corners, 0.f);
      auto use = [=, sum = 0.f](i64 p, i64 corner, float product) mutable {
        of_weights[p * corners + corner] += (scale ? gain * scale[p] : gain) * product;
        sum = (corner ? sum : 0.f) + weights[p * corners + corner] * product;
        if (corner == corners - 1) of_scale[p] = gain * sum;
      };
      constexpr int W = std::min(LANES, 8);
      if (corners == 6)
        corner_products<6, W>(lattice, blurred.rows(), rows, m.channels, begin, end, use);
      else
        corner_products<0, W>(lattice, blurred.rows(), rows, m.channels, begin, end, use);
    });
  };
  add(m.values, m.of_lattice.pre, m.transposed, m.probe, m.of_lattice.post, of_post);
  add(m.probe, m.of_lattice.post, !m.transposed, m.values, m.of_lattice.pre, of_pre);
}

// The products of a grid's unmixed message with the probe. Where few of its rows are not zero, each sums its own
// window.
inline void grid_products(const Message& m, int threads) {
  const Grid& grid = *m.grid;
  const i64 channels = m.channels, total = m.batch * m.points, height = grid.size[1], width = grid.size[2];
  const std::vector<i32> points = points_where(total, channels, threads, [&](auto at) { return at(m.probe) != 0.f; });
  if (!grid.are_windows_quicker(points.size(), total)) return pass_message(m, threads);
  std::fill_n(m.out, total, 0.f);
  parallel_ranges(threads, points.size(), 64, [&](i64 begin, i64 end) {
    Scratch<float> sums(channels);
    for (i64 i = begin; i < end; ++i) {
      const i64 point = points[i], y = point / width % height, x = point % width;
      for_panels(channels, [&](auto panel) {
        using P = decltype(panel);
        typename P::V sum[P::count] = {};
        for (i64 dy = -std::min(y, grid.radius[1]); dy <= std::min(height - 1 - y, grid.radius[1]); ++dy)
          for (i64 dx = -std::min(x, grid.radius[2]); dx <= std::min(width - 1 - x, grid.radius[2]); ++dx) {
            const i64 other = point + dy * width + dx;
            const float tap = grid.taps[1][std::abs(dy)] * grid.taps[2][std::abs(dx)];
            const float weight = m.of_grid.pre ? tap * m.of_grid.pre[other] : tap;
            UNROLL for (int k = 0; k < P::count; ++k) sum[k] +=
                weight * load<P::width>(m.values + other * channels + panel.at[k]);
          }
        UNROLL for (int k = 0; k < P::count; ++k) store(sums + panel.at[k], sum[k]);
      });
      const float product = std::inner_product(&sums[0], sums + channels, m.probe + point * channels, 0.f);
      m.out[point] = grid.taps[0][0] * (m.of_grid.post ? m.of_grid.post[point] * product : product);
    }
  });
}

// `f` gives only the sizes and the scales.
inline void embedding_adjoint(const Features& f, const float* of_weights, const uint8_t* ranks, int threads,
                              float* out) {
  const i64 corners = f.dims + 1;
  parallel_ranges(threads, f.batch * f.points, 4096, [&](i64 begin, i64 end) {
    for (i64 p = begin, image = begin / f.points; p < end; ++p) {
      image += p == (image + 1) * f.points;
      const float* gradient = of_weights + p * corners;
      float earlier = 0;
      for (i64 j = 0; j < corners; ++j) {
        const i64 place = std::max<i64>(f.dims - ranks[p * corners + j], 0);
        const float own = gradient[place] - gradient[place == f.dims ? 0 : place + 1];
        if (j) out[(image * f.dims + j - 1 - image) * f.points + p] = (earlier - j * own) * (f.scales[j - 1] / corners);
        earlier += own;
      }
    }
  });
}

}  // namespace crflayers
