use numpy::IntoPyArray;
use pyo3::prelude::*;

use super::arrays::{ANY, Input, Object, Output, SOME};
use super::run::run;
use crate::association::{self, MAX_BINS};
use crate::error::{Result, positions, require, segments};
use crate::lasso::{Rule, Solution, solve};
use crate::products::{Screened, Shared};
use crate::screening;

fn checked_rule(
    (rows, max_terms, refit, term_cost, floor): (usize, usize, bool, f64, f64),
) -> Result<Rule> {
    require(
        max_terms.saturating_add(1) < rows,
        "max_terms must be below rows - 1",
    )?;
    Ok(Rule {
        rows,
        max_terms,
        refit,
        term_cost,
        floor,
    })
}

/// Offsets, columns and coefficients in compressed-row form, then penalties and errors.
fn compress<'py>(py: Python<'py>, solutions: &[Solution]) -> [Object<'py>; 5] {
    let mut offsets = vec![0];
    let (mut columns, mut coefficients) = (Vec::new(), Vec::<f64>::new());
    for solution in solutions {
        columns.extend(solution.support.iter().map(|&column| column as i64));
        coefficients.extend(&solution.coefficients);
        offsets.push(columns.len() as i64);
    }
    let field = |get: fn(&Solution) -> f64| solutions.iter().map(get).collect::<Vec<_>>();
    [
        offsets.into_pyarray(py).into_any(),
        columns.into_pyarray(py).into_any(),
        coefficients.into_pyarray(py).into_any(),
        field(|solution| solution.penalty)
            .into_pyarray(py)
            .into_any(),
        field(|solution| solution.error).into_pyarray(py).into_any(),
    ]
}

/// For each target: its position, and its list of columns.
fn problems(
    targets: &Object,
    lists: &(Object, Object),
    width: usize,
) -> PyResult<Vec<(usize, Vec<usize>)>> {
    let targets = positions(
        "targets",
        Input::new("targets", targets, [SOME])?.slice(),
        width,
    )?;
    let columns = positions(
        "columns",
        Input::new("columns", &lists.1, [ANY])?.slice(),
        width,
    )?;
    let offsets = Input::new("offsets", &lists.0, [targets.len() + 1])?;
    let ranges = segments("offsets", offsets.slice(), columns.len())?;
    Ok(targets
        .into_iter()
        .zip(ranges)
        .map(|(target, range)| (target, columns[range].to_vec()))
        .collect())
}

#[pyfunction]
#[pyo3(signature = (gram, targets, excluded, rule, *, threads=1))]
pub fn lasso_shared<'py>(
    gram: &Object<'py>,
    targets: &Object<'py>,
    excluded: (Object<'py>, Object<'py>),
    rule: (usize, usize, bool, f64, f64),
    threads: usize,
) -> PyResult<[Object<'py>; 5]> {
    let (py, rule) = (gram.py(), checked_rule(rule)?);
    let gram = Input::new("gram", gram, [SOME, SOME])?;
    let width = gram.shape[0];
    require(gram.shape[1] == width, "gram must be square")?;
    let (gram, problems) = (gram.slice(), problems(targets, &excluded, width)?);
    let solutions = run(py, threads, 100 * problems.len() * width, |gate| {
        gate.map(problems.into_iter(), |(target, excluded)| {
            let mut open = vec![true; width];
            excluded
                .into_iter()
                .chain([target])
                .for_each(|column| open[column] = false);
            solve(
                gate,
                &Shared {
                    gram,
                    width,
                    target,
                },
                open,
                rule,
            )
        })
    })?;
    Ok(compress(py, &solutions))
}

#[pyfunction]
#[pyo3(signature = (design, targets, candidates, rule, *, threads=1))]
pub fn lasso_screened<'py>(
    design: &Object<'py>,
    targets: &Object<'py>,
    candidates: (Object<'py>, Object<'py>),
    rule: (usize, usize, bool, f64, f64),
    threads: usize,
) -> PyResult<[Object<'py>; 5]> {
    let (py, rule) = (design.py(), checked_rule(rule)?);
    let design = Input::new("design", design, [SOME, rule.rows])?;
    let problems = problems(targets, &candidates, design.shape[0])?;
    let design: &[f32] = design.slice();
    let column = |position: usize| &design[position * rule.rows..][..rule.rows];
    let solutions = run(py, threads, 100 * problems.len() * rule.rows, |gate| {
        gate.map(problems.into_iter(), |(target, list)| {
            let candidates = list.iter().map(|&position| column(position)).collect();
            let open = list.iter().map(|&position| position != target).collect();
            let mut solution = solve(
                gate,
                &Screened {
                    candidates,
                    target: column(target),
                },
                open,
                rule,
            );
            solution
                .support
                .iter_mut()
                .for_each(|term| *term = list[*term]);
            solution
        })
    })?;
    Ok(compress(py, &solutions))
}

#[pyfunction]
#[pyo3(signature = (scores, count, *, threads=1))]
pub fn strongest<'py>(scores: &Object<'py>, count: usize, threads: usize) -> PyResult<Object<'py>> {
    let py = scores.py();
    let scores = Input::new("scores", scores, [SOME, SOME])?;
    let [targets, width] = scores.shape;
    require(
        count <= width,
        "count must not exceed the number of scores in a row",
    )?;
    let mut result = Output::empty(py, [targets, count])?;
    let (scores, out) = (scores.slice(), result.slice());
    run(py, threads, scores.len(), |gate| {
        screening::strongest(gate, scores, width, count, out)
    })?;
    Ok(result.finish())
}

#[pyfunction]
#[pyo3(signature = (values, bins, *, threads=1))]
pub fn quantile_bins<'py>(
    values: &Object<'py>,
    bins: usize,
    threads: usize,
) -> PyResult<Object<'py>> {
    let py = values.py();
    require(
        (1..=MAX_BINS).contains(&bins),
        "bins must be between 1 and 8",
    )?;
    let values = Input::new("values", values, [SOME, SOME])?;
    let mut result = Output::empty(py, values.shape)?;
    let (rows, values, out) = (values.shape[1], values.slice(), result.slice());
    run(py, threads, values.len(), |gate| {
        association::quantile_bins(gate, values, rows, bins, out)
    })?;
    Ok(result.finish())
}

#[pyfunction]
#[pyo3(signature = (codes, probes, partners, *, threads=1))]
pub fn chi_squares<'py>(
    codes: &Object<'py>,
    probes: &Object<'py>,
    partners: &Object<'py>,
    threads: usize,
) -> PyResult<Object<'py>> {
    let py = codes.py();
    let codes = Input::new("codes", codes, [SOME, SOME])?;
    let [targets, rows] = codes.shape;
    let probes = Input::new("probes", probes, [SOME, rows])?;
    let partners = Input::new("partners", partners, [targets, SOME])?;
    let mut result = Output::empty(py, [targets, partners.shape[1], 2])?;
    let partners = positions("partners", partners.slice(), probes.shape[0])?;
    let (codes, probes, out) = (codes.slice(), probes.slice(), result.slice());
    run(py, threads, partners.len() * rows, |gate| {
        association::chi_squares(gate, codes, probes, &partners, rows, out)
    })??;
    Ok(result.finish())
}
