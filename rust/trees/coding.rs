//! A byte for each value of a column, which tells all that a forest's splits ask of it.

use super::Forest;
use super::forest::Node;
use crate::sorting::count_below;

const MISSING: u8 = u8::MAX;
/// The code of a value that no categorical split names.
const OTHER: u8 = MISSING - 1;

/// Which codes go left at a split.
#[derive(Clone, Copy)]
pub enum Test {
    /// So many codes from the `first` on. They wrap around, so that `MISSING` can precede 0.
    Range { first: u8, count: u8 },
    /// Those that have a 1 in this one of the tables.
    Table(u32),
}

pub struct Coding {
    /// For each column, rising: the thresholds of a number, or the named values of a category.
    marks: Vec<Vec<f64>>,
    is_categorical: Vec<bool>,
    tables: Vec<[u8; 256]>,
}

impl Coding {
    /// Gives None if a column needs too many codes, or is split both as a number and as a category.
    pub fn new(forest: &Forest) -> Option<Self> {
        let mut marks = vec![Vec::new(); forest.is_categorical.len()];
        for node in forest.nodes.iter().filter(|node| !node.is_leaf()) {
            let own: &mut Vec<f64> = &mut marks[node.column as usize];
            match (
                node.is_categorical(),
                forest.is_categorical[node.column as usize],
            ) {
                (true, _) => own.extend(forest.members(node)),
                (false, false) => own.push(node.threshold),
                (false, true) => return None,
            }
            if node.has_zero_as_missing() {
                // These two give zero a code of its own.
                own.extend([0f64.next_down(), 0.0]);
            }
        }
        for own in &mut marks {
            own.sort_unstable_by(f64::total_cmp);
            own.dedup();
        }
        let fits = |own: &Vec<f64>| own.len() <= OTHER.into();
        marks.iter().all(fits).then(|| Self {
            marks,
            is_categorical: forest.is_categorical.clone(),
            tables: Vec::new(),
        })
    }

    pub fn codes(&self, column: usize, values: &[f64]) -> Vec<u8> {
        let marks = &self.marks[column];
        let places = count_below(marks, values);
        if !self.is_categorical[column] {
            return with_missing(&places, values);
        }
        let named = |(place, value): (u32, &f64)| {
            let is_named = marks.get(place as usize) == Some(value);
            std::hint::select_unpredictable(is_named, place, OTHER.into())
        };
        with_missing(
            &Vec::from_iter(places.into_iter().zip(values).map(named)),
            values,
        )
    }

    pub(super) fn test(&mut self, forest: &Forest, node: &Node) -> Test {
        let marks = &self.marks[node.column as usize];
        let missing_left = u8::from(forest.goes_left(node, f64::NAN));
        if !node.is_categorical() && !node.has_zero_as_missing() {
            let count = marks.partition_point(|&mark| mark <= node.threshold) as u8;
            return Test::Range {
                first: missing_left.wrapping_neg(),
                count: count + missing_left,
            };
        }
        // A mark has the code of its own place. What lies above them all, or is not named, goes right.
        let mut table = [0; 256];
        for (side, &mark) in table.iter_mut().zip(marks) {
            *side = u8::from(forest.goes_left(node, mark));
        }
        table[usize::from(MISSING)] = missing_left;
        self.tables.push(table);
        Test::Table(self.tables.len() as u32 - 1)
    }

    pub fn table(&self, place: u32) -> &[u8; 256] {
        &self.tables[place as usize]
    }
}

#[multiversion::multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn with_missing(places: &[u32], values: &[f64]) -> Vec<u8> {
    let mut codes = vec![0; values.len()];
    for (code, (&place, value)) in codes.iter_mut().zip(places.iter().zip(values)) {
        *code = if value.is_nan() { MISSING } else { place as u8 };
    }
    codes
}
