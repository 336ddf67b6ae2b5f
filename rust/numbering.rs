//! Numbering the distinct words of a column, by a hash table.

const EMPTY: u32 = u32::MAX;
/// A table with fewer slots than this stays in the cache.
const CACHED_SLOTS: usize = 1 << 16;
/// The least slots for each word, in such a table and in a larger one. With so many, a word is nearly
/// always in the first slot tried, and takes one step that is never mispredicted.
const SPARSE: usize = 32;
const DENSE: usize = 3;

/// Numbers words in the order in which they are first met.
pub struct Numbering {
    pub words: Vec<u64>,
    slots: Vec<u32>,
}

impl Default for Numbering {
    fn default() -> Self {
        Self {
            words: Vec::new(),
            slots: vec![EMPTY; 512],
        }
    }
}

impl Numbering {
    #[inline(always)]
    pub fn number(&mut self, word: u64) -> u32 {
        let slot = self.slot(word);
        match self.slots[slot] {
            EMPTY => self.insert(slot, word),
            number => number,
        }
    }

    #[inline(always)]
    fn slot(&self, word: u64) -> usize {
        let hash = (word ^ word >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let mut slot = (hash >> (64 - self.slots.len().trailing_zeros())) as usize;
        while (self.words.get(self.slots[slot] as usize)).is_some_and(|&known| known != word) {
            slot = (slot + 1) & (self.slots.len() - 1);
        }
        slot
    }

    #[cold]
    fn insert(&mut self, slot: usize, word: u64) -> u32 {
        let number = self.words.len() as u32;
        self.words.push(word);
        self.slots[slot] = number;
        let room = if self.slots.len() < CACHED_SLOTS {
            SPARSE
        } else {
            DENSE
        };
        if room * self.words.len() > self.slots.len() {
            self.slots = vec![EMPTY; 2 * self.slots.len()];
            for earlier in 0..=number {
                let slot = self.slot(self.words[earlier as usize]);
                self.slots[slot] = earlier;
            }
        }
        number
    }
}

/// The distinct words of some rows, rising, and the place of each row's word among them.
pub struct Numbered {
    pub words: Vec<u64>,
    pub codes: Vec<u32>,
}

impl Numbered {
    pub fn new(words: impl Iterator<Item = u64>) -> Self {
        let mut numbering = Numbering::default();
        let mut codes: Vec<u32> = words.map(|word| numbering.number(word)).collect();
        let mut sorted: Vec<(u64, u32)> = numbering.words.into_iter().zip(0..).collect();
        sorted.sort_unstable_by_key(|pair| pair.0);
        let mut places = vec![0; sorted.len()];
        for (place, &(_, number)) in (0..).zip(&sorted) {
            places[number as usize] = place;
        }
        codes
            .iter_mut()
            .for_each(|code| *code = places[*code as usize]);
        let words = sorted.into_iter().map(|pair| pair.0).collect();
        Self { words, codes }
    }

    /// Apply `function` to the word of each row. It is called once for each distinct one.
    pub fn map<T: Copy>(&self, function: impl Fn(u64) -> T) -> impl Iterator<Item = T> {
        let found: Vec<T> = self.words.iter().map(|&word| function(word)).collect();
        self.codes.iter().map(move |&code| found[code as usize])
    }

    /// Sort the rows by their words.
    pub fn sorted_rows(&self) -> SortedRows {
        let mut ends = vec![0; self.words.len()];
        self.codes.iter().for_each(|&code| ends[code as usize] += 1);
        ends.iter_mut()
            .fold(0, |before, count| before + std::mem::replace(count, before));
        let mut rows = vec![0; self.codes.len()];
        for (row, &code) in (0..).zip(&self.codes) {
            rows[ends[code as usize] as usize] = row;
            ends[code as usize] += 1;
        }
        SortedRows { rows, ends }
    }
}

/// The rows of each word in turn, each in rising order.
pub struct SortedRows {
    pub rows: Vec<u32>,
    ends: Vec<u32>,
}

impl SortedRows {
    pub fn by_word(&self) -> impl Iterator<Item = &[u32]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        (starts.zip(&self.ends)).map(|(start, &end)| &self.rows[start as usize..end as usize])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_words_are_numbered_in_their_order() {
        let numbered = Numbered::new((0..3000u64).map(|row| (999 - row % 1000) << 52));
        assert!(
            numbered
                .words
                .iter()
                .copied()
                .eq((0..1000).map(|k| k << 52))
        );
        assert_eq!(numbered.codes[..2], [999, 998]);
        let sorted = numbered.sorted_rows();
        assert_eq!(sorted.by_word().nth(1).unwrap(), [998, 1998, 2998]);
    }
}
