// Lets the passes between logits and rows read and write the rows in either form: whole, or on tiles.
#pragma once
#include "tiling.h"

namespace crflayers {

// The columns that LANES points have.
struct HeldColumns {
  Column values;
  const i32* columns;
  const Logits& logits;
  i64 place_in_survey, next = 0;

  // The label's place among them, or -1. Labels must be asked for in order.
  INLINE i64 place_of(i64 label) {
    const bool is_held =
        next < values.labels && columns[next] < logits.kept_count && logits.kept[columns[next]] == label;
    return is_held ? next++ : -1;
  }
};

struct Rows {
  const float* values;
  const Tiling* tiling;  // if they are on tiles

  // The length of the lines that blocks of points must not cross, so that each vector lies in one tile.
  i64 line(const Logits& logits) const { return tiling && tiling->size[2] % SIDE ? tiling->size[2] : logits.points(); }
};

// A block's part of some rows, or of an array that is laid out like them.
class BlockOfRows {
 public:
  BlockOfRows(const Logits& logits, const Rows& like, const float* array, const Block& block, i64 capacity)
      : logits(logits),
        tiling(like.tiling),
        array(array),
        block(block),
        planes(tiling ? 0 : logits.columns(), capacity),
        all_columns(planes.labels) {
    if (tiling) tiles = TileRows(like.values, tiling->count()).over(array);
    std::iota(&all_columns[0], all_columns + planes.labels, 0);
  }

  void read() const {
    if (!tiling) block.read(array, true, planes);
  }
  void write(float* to) const {
    if (!tiling) block.write(planes, true, to);
  }

  INLINE HeldColumns at(i64 p) const {
    if (!tiling)
      return block.fetch(array, planes.labels, true, block.count + p),
             HeldColumns{planes.column(p), all_columns, logits, 0};
    const uint32_t point = block.begin + p, width = tiling->size[2], height = tiling->size[1];
    const uint32_t line = point / width, x = point % width, z = line < height ? 0 : line / height,
                   y = line - z * height;
    const i64 t = tiling->index_at(z, y, x), within = y % SIDE * SIDE + x % SIDE;
    return {tiles->column(t, within), tiles->labels_of(t).first, logits, 2 * t * AREA + within};
  }

 private:
  const Logits& logits;
  const Tiling* tiling;
  const float* array;
  const Block& block;
  const Planes planes;
  Scratch<i32> all_columns;
  std::optional<TileRows> tiles;
};

}  // namespace crflayers
