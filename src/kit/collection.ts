/**
 * Holds objects that come and go by the thousand, such as connections. A `Set` would make the heap grow by tens of
 * megabytes under load. V8 keeps replacing a Set's table, and an old table keeps its entries and its successor alive
 * until the next full garbage collection.
 */
export class Collection<Item> {
  private readonly items: (Item | undefined)[] = []
  private readonly freeIndexes: number[] = []

  /** Returns the index to give to `remove`. */
  add(item: Item): number {
    const index = this.freeIndexes.pop() ?? this.items.length
    this.items[index] = item
    return index
  }

  /** Does nothing if the item has been removed already. */
  remove(item: Item, index: number): void {
    if (this.items[index] !== item) return
    this.items[index] = undefined
    this.freeIndexes.push(index)
  }

  removeWhere(isGone: (item: Item) => boolean): void {
    this.items.forEach((item, index) => {
      if (item !== undefined && isGone(item)) this.remove(item, index)
    })
  }

  list(): Item[] {
    return this.items.filter((item) => item !== undefined)
  }
}
