//! Average linkage on a sparse graph of similarities, in which a missing edge counts as zero.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::parallel::Executor;

/// Two clusters become one, which takes the next free number.
#[derive(Debug, PartialEq)]
pub struct Merge {
    pub left: usize,
    pub right: usize,
    /// The mean over all pairs of their nodes.
    pub similarity: f64,
}

/// Edges are left pointing at clusters that have since merged, and are mended when next read.
struct Clusters {
    parents: Vec<usize>,
    sizes: Vec<f64>,
    edges: Vec<Vec<(usize, f64)>>,
    /// Scratch: where each cluster stands in the list that is being mended.
    places: Vec<usize>,
}

impl Clusters {
    fn root(&mut self, mut cluster: usize) -> usize {
        while self.parents[cluster] != cluster {
            self.parents[cluster] = self.parents[self.parents[cluster]];
            cluster = self.parents[cluster];
        }
        cluster
    }

    /// The most similar other cluster, the first of equals, and that similarity.
    fn nearest(&mut self, cluster: usize) -> Option<(usize, f64)> {
        let mut summed: Vec<(usize, f64)> = Vec::new();
        for (other, weight) in std::mem::take(&mut self.edges[cluster]) {
            let other = self.root(other);
            match summed.get_mut(self.places[other]) {
                Some(edge) if edge.0 == other => edge.1 += weight,
                _ if other == cluster => {}
                _ => {
                    self.places[other] = summed.len();
                    summed.push((other, weight));
                }
            }
        }
        let nearest = summed
            .iter()
            .map(|&(other, sum)| (other, sum / (self.sizes[cluster] * self.sizes[other])))
            .max_by(|a, b| a.1.total_cmp(&b.1).then(b.0.cmp(&a.0)));
        self.edges[cluster] = summed;
        nearest
    }

    fn merge(&mut self, left: usize, right: usize) -> usize {
        let joined = self.parents.len();
        let mut edges = std::mem::take(&mut self.edges[left]);
        edges.extend(std::mem::take(&mut self.edges[right]));
        (self.parents[left], self.parents[right]) = (joined, joined);
        self.parents.push(joined);
        self.sizes.push(self.sizes[left] + self.sizes[right]);
        self.edges.push(edges);
        joined
    }
}

/// Merge the most similar pair, again and again, until no edge is left. Each node lists its
/// neighbours with positive weights, and each edge is listed at both ends.
pub fn average_linkage(executor: &Executor, edges: Vec<Vec<(usize, f64)>>) -> Vec<Merge> {
    let nodes = edges.len();
    let mut clusters = Clusters {
        parents: (0..nodes).collect(),
        sizes: vec![1.0; nodes],
        edges,
        places: vec![0; 2 * nodes],
    };
    // Merging others never brings a cluster a closer neighbour, so an old key is an upper bound.
    // Positive floats are ordered as their bits are.
    let unknown = |cluster| (u64::MAX, Reverse(cluster));
    let mut queue: BinaryHeap<_> = (0..nodes).map(unknown).collect();
    let mut merges = Vec::new();
    while let Some((bound, Reverse(left))) = queue.pop().filter(|_| !executor.stopped()) {
        let Some((right, similarity)) = clusters.nearest(left) else {
            continue;
        };
        if similarity.to_bits() < bound {
            queue.push((similarity.to_bits(), Reverse(left)));
            continue;
        }
        queue.push(unknown(clusters.merge(left, right)));
        merges.push(Merge {
            left,
            right,
            similarity,
        });
    }
    merges
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_edge_halves_the_mean() {
        let chain = vec![vec![(1, 8.0)], vec![(0, 8.0), (2, 6.0)], vec![(1, 6.0)]];
        let merges = average_linkage(&Executor::default(), chain);
        let found: Vec<_> = merges
            .iter()
            .map(|m| (m.left, m.right, m.similarity))
            .collect();
        assert_eq!(found, [(0, 1, 8.0), (2, 3, 3.0)]);
    }
}
