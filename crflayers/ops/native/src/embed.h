// Finds each point's enclosing simplex and packs the coordinates of its corners into sortable keys.
#pragma once
#include "lattice.h"
#include "parallel.h"

namespace crflayers {

struct Features {
  const float* values;  // (batch, dims, points)
  const uint8_t* mask;  // (batch, points) or null
  const float* scales;  // (dims)
  const float* lows;    // (dims) bounds of the values; one that is not finite counts as zero
  const float* highs;
  i64 batch, dims, points;
};

// A key is the mixed-radix number (image, u_1, ..., u_d), over as many 64-bit words as it needs.
// With a the vertex in the basis of the blur axes, u_k = a_k - a_0. A step along an axis therefore
// adds a constant to the key, and a margin around each digit rules out carries.
struct KeyLayout {
  int words = 1;
  int word_of[MAX_CORNERS];  // index 0 is the image
  u64 stride[MAX_CORNERS];
  i64 low[MAX_CORNERS];
  u64 span[MAX_CORNERS];                    // per word; also the key of masked points
  u64 step[MAX_CORNERS][MAX_CORNERS] = {};  // [axis][word]; axis 0 is walked backwards

  explicit KeyLayout(const Features& f) {
    u64 size[MAX_CORNERS] = {u64(f.batch)};
    double low_sum = 0, high_sum = 0, slack = 2.01;  // a corner is within 1 of its point, a neighbour within 2
    for (i64 k = 0; k < f.dims; ++k) slack += 1e-6 * std::max(-f.lows[k], f.highs[k]) * f.scales[k];
    word_of[0] = 0, low[0] = 0, span[0] = size[0];
    for (i64 k = 1; k <= f.dims; ++k) {
      const double lo = double(f.lows[k - 1]) * f.scales[k - 1], hi = double(f.highs[k - 1]) * f.scales[k - 1];
      low_sum += lo, high_sum += hi;
      low[k] = i64(std::floor(-(high_sum + k * hi) / (f.dims + 1) - slack));
      size[k] = i64(std::ceil(-(low_sum + k * lo) / (f.dims + 1) + slack)) - low[k] + 1;
      if (span[words - 1] > (u64(1) << 62) / size[k]) span[words++] = 1;
      span[word_of[k] = words - 1] *= size[k];
    }
    for (i64 k = f.dims; k >= 0; --k) {
      stride[k] = k < f.dims && word_of[k] == word_of[k + 1] ? stride[k + 1] * size[k + 1] : 1;
      if (k == 0) break;
      step[k][word_of[k]] = stride[k];
      step[0][word_of[k]] += stride[k];
    }
  }
};

// The simplices of LANES points. The arithmetic repeats the reference's bit for bit, because pixel
// grids tie often and a tie decides which vertices exist.
template <int CORNERS> struct Simplices {
  static constexpr int SIZE = CORNERS ? CORNERS : MAX_CORNERS;
  Ints nearest[SIZE], rank[SIZE];
  Floats weight[SIZE];

  INLINE void locate(const Features& f, const float* first, int count) {
    const int corners = CORNERS ? CORNERS : int(f.dims) + 1;
    Floats residual[SIZE], later = {}, poison = {};
    Ints excess = {};
    for (int j = corners - 1; j >= 0; --j) {
      Floats lifted = later;
      if (j > 0) {
        Floats feature = {};
        if (count == LANES)
          feature = load(first + (j - 1) * f.points);
        else
          std::memcpy(&feature, first + (j - 1) * f.points, count * sizeof(float));
        poison += feature - feature;  // zero, or NaN for a feature that is not finite
        const auto usable = (feature >= f.lows[j - 1]) & (feature <= f.highs[j - 1]);
        const Floats scaled = rounded((usable ? feature : Floats{}) * f.scales[j - 1]);
        lifted = later - rounded(scaled * float(j));
        later += scaled;
      }
      const Floats ratio = rounded(lifted * (1.f / corners));
      // From 2^23 on, a float has no fraction, so adding that much rounds.
      const Floats magic = ratio < 0.f ? all(-8388608.f) : all(8388608.f);
      const Floats whole = rounded(ratio + magic) - magic;  // to nearest, ties to even
      residual[j] = lifted - rounded(whole * float(corners));
      excess += nearest[j] = __builtin_convertvector(whole, Ints);
    }
    for (int i = 0; i < corners; ++i) rank[i] = excess;
    for (int i = 0; i < corners; ++i)
      for (int j = i + 1; j < corners; ++j) {
        const Ints smaller = residual[i] < residual[j];  // -1 where it is true
        rank[i] -= smaller;
        rank[j] += smaller + 1;
      }
    for (int i = 0; i < corners; ++i) {
      const Floats turns = (__builtin_convertvector(rank[i], Floats) + 0.5f) * (1.f / corners);
      const Ints wraps = __builtin_convertvector(turns, Ints) + (turns < 0.f);
      rank[i] -= wraps * corners;
      nearest[i] -= wraps;
      residual[i] = rounded(residual[i] * (1.f / corners)) + __builtin_convertvector(wraps, Floats);
    }
    Floats sorted[SIZE];
    for (int r = 0; r < corners; ++r) {
      sorted[r] = poison;
      for (int i = 0; i < corners; ++i) sorted[r] += rank[i] == r ? residual[i] : Floats{};
    }
    weight[0] = 1.f - sorted[0] + sorted[corners - 1];
    for (int m = 1; m < corners; ++m) weight[m] = sorted[corners - 1 - m] - sorted[corners - m];
  }
};

// Writes the weights and ranks of `count` points.
template <int CORNERS>
INLINE void store_simplices(Simplices<CORNERS>& found, const Lattice& lattice, const uint8_t* mask, i64 first,
                            int count) {
  const int corners = CORNERS ? CORNERS : int(lattice.corners);
  for (int lane = 0; mask && lane < count; ++lane)
    for (int i = 0; !mask[first + lane] && i < corners; ++i) found.weight[i][lane] = 0.f, found.rank[i][lane] = i;
  float* __restrict weights = lattice.weights + first * corners;
  uint8_t* __restrict ranks = lattice.ranks + first * corners;
  if (CORNERS == 6) {
    // Little-endian, as every supported processor is.
    const Ints* r = found.rank;
    const Ints four = r[0] | r[1] << 8 | r[2] << 16 | r[3 % found.SIZE] << 24,
               two = r[4 % found.SIZE] | r[5 % found.SIZE] << 8;
    for (int lane = 0; lane < count; ++lane)
      store(ranks + 6 * lane, four[lane]), store(ranks + 6 * lane + 4, uint16_t(two[lane]));
    return transpose_by<4>(reinterpret_cast<const float*>(found.weight), LANES, weights, 6, 6, count);
  }
  for (int lane = 0; lane < count; ++lane)
    for (int i = 0; i < corners; ++i)
      weights[lane * corners + i] = found.weight[i][lane], ranks[lane * corners + i] = uint8_t(found.rank[i][lane]);
}

// Calls emit(entry, word, key) for the corners of `count` points.
template <int CORNERS, class Emit>
INLINE void emit_keys(const Simplices<CORNERS>& found, const Features& f, const KeyLayout& layout, i64 image, i64 first,
                      int count, Emit& emit) {
  const int corners = CORNERS ? CORNERS : int(f.dims) + 1;
  const bool in_vectors = CORNERS && layout.words == 1 && layout.span[0] <= UINT32_MAX;
  for (int word = 0; word < layout.words; ++word) {
    u64 origin = word == 0 ? image * layout.stride[0] : 0, step[found.SIZE];
    for (int i = 0; i < corners; ++i) step[i] = i ? layout.step[i][word] : -layout.step[0][word];
    for (int i = 1; i < corners; ++i) origin -= u64(layout.low[i]) * step[i];
    // Corner m is one step back from corner 0 along each of the m axes of the highest ranks.
    Unsigned short_keys[CORNERS + 1] = {};
    if (in_vectors) {
      short_keys[0] += uint32_t(origin);
      UNROLL for (int i = 0; i < CORNERS; ++i) short_keys[0] += bits_as<Unsigned>(found.nearest[i]) * uint32_t(step[i]);
      UNROLL for (int m = 1; m < CORNERS; ++m) {
        short_keys[m] = short_keys[0];
        UNROLL for (int i = 0; i < CORNERS; ++i) short_keys[m] =
            found.rank[i] >= CORNERS - m ? short_keys[m] - uint32_t(step[i]) : short_keys[m];
      }
    }
    for (int lane = 0; lane < count; ++lane) {
      u64 keys[found.SIZE];
      if (f.mask && !f.mask[first + lane]) {
        std::fill_n(keys, corners, layout.span[word]);
      } else if (in_vectors) {
        UNROLL for (int m = 0; m < CORNERS; ++m) keys[m] = short_keys[m][lane];
      } else {
        u64 step_of_rank[found.SIZE];
        keys[0] = origin;
        for (int i = 0; i < corners; ++i) {
          keys[0] += u64(i64(found.nearest[i][lane])) * step[i];
          step_of_rank[found.rank[i][lane]] = step[i];
        }
        for (int m = 1; m < corners; ++m) keys[m] = keys[m - 1] - step_of_rank[corners - m];
      }
      for (int m = 0; m < corners; ++m) emit((first + lane) * corners + m, word, keys[m]);
    }
  }
}

// For points [begin, end) of the batch. CORNERS is their number, or zero if that is known only at run time.
template <int CORNERS, class Emit>
INLINE void embed(const Features& features, const KeyLayout& layout, const Lattice& lattice, i64 begin, i64 end,
                  Emit emit) {
  const Features f = features;
  Simplices<CORNERS> found;
  for (i64 first = begin, image = begin / f.points; first < end;) {
    const i64 in_image = first - image * f.points;
    const int count = int(std::min<i64>({LANES, end - first, f.points - in_image}));
    found.locate(f, f.values + image * f.dims * f.points + in_image, count);
    store_simplices(found, lattice, f.mask, first, count);
    emit_keys(found, f, layout, image, first, count, emit);
    first += count, image += in_image + count == f.points;
  }
}

}  // namespace crflayers
