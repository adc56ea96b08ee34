//! The results as SVG.

use anyhow::Result;
use isons_probe::{Mode, SIZES, Value};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::results::Results;
use super::table::{CALLS, fit_label, grouped, signed, size_label};

const WIDTH: u32 = 880;
const FONT: &str = "sans-serif";

/// Okabe and Ito's palette, which people with a colour deficiency can tell apart.
fn colour(mode: Mode) -> RGBColor {
    match mode {
        Mode::Stock => RGBColor(70, 70, 70),
        Mode::Ranges => RGBColor(204, 121, 167),
        Mode::GuardStrict => RGBColor(213, 94, 0),
        Mode::GuardCompatible => RGBColor(230, 159, 0),
        Mode::Exclusive1 => RGBColor(0, 114, 178),
        Mode::Exclusive2 => RGBColor(86, 180, 233),
        Mode::Isolated => RGBColor(0, 158, 115),
    }
}

/// Each plot's file name, and the plot if the results have anything for it.
pub(super) fn all(results: &Results) -> Result<[(&'static str, Option<String>); 3]> {
    Ok([("capacity.svg", capacity(results)?), ("make.svg", make(results)?), ("calls.svg", calls(results)?)])
}

fn capacity(results: &Results) -> Result<Option<String>> {
    let panels = SIZES.map(|size| (size_label(size), format!("fit.{size}")));
    bars("Containers alive at once, each with ids of its own", results.modes(), &panels, |mode, metric| {
        match results.get(mode, metric)?.value {
            Value::Fit { count, then } => Some((count as f64, fit_label(count, then))),
            _ => None,
        }
    })
}

fn calls(results: &Results) -> Result<Option<String>> {
    // Fork is left to the table: its spread is wider than any difference between the modes.
    let calls = CALLS.iter().filter(|(metric, _)| *metric != "call.fork").filter_map(|&(metric, label)| {
        let stock = results.samples(Mode::Stock, metric)?;
        Some((format!("{label} ({})", grouped(stock.median)), metric.to_owned()))
    });
    let modes = results.modes().into_iter().filter(|&mode| mode != Mode::Stock).collect();
    bars("Instructions added to a call (stock in brackets)", modes, &Vec::from_iter(calls), |mode, metric| {
        let added = results.samples(mode, metric)?.median - results.samples(Mode::Stock, metric)?.median;
        Some((added, signed(added)))
    })
}

/// Panels side by side on one scale, each a title and a metric, with a labelled bar for each mode.
fn bars(
    title: &str,
    mut modes: Vec<Mode>,
    panels: &[(String, String)],
    bar: impl Fn(Mode, &str) -> Option<(f64, String)>,
) -> Result<Option<String>> {
    const ROW: i32 = 28;
    const TOP: i32 = 80;
    const NAMES: i32 = 140;

    let lengths = |mode| panels.iter().filter_map(|(_, metric)| bar(mode, metric)).map(|bar| bar.0).collect::<Vec<_>>();
    modes.retain(|&mode| !lengths(mode).is_empty());
    if modes.is_empty() {
        return Ok(None);
    }
    let longest = modes.iter().flat_map(|&mode| lengths(mode)).fold(1.0, f64::max);
    let panel_width = (WIDTH as i32 - NAMES) / panels.len() as i32;
    let bottom = TOP + ROW * modes.len() as i32;
    let text = |size, side| TextStyle::from((FONT, size)).pos(Pos::new(side, VPos::Center));

    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (WIDTH, bottom as u32 + 16)).into_drawing_area();
        area.fill(&WHITE)?;
        area.draw_text(title, &text(22, HPos::Center), (WIDTH as i32 / 2, 24))?;
        let middles = (TOP + ROW / 2..).step_by(ROW as usize);
        for (mode, y) in modes.iter().zip(middles.clone()) {
            area.draw_text(&mode.to_string(), &text(16, HPos::Right), (NAMES - 10, y))?;
        }
        for ((title, metric), x) in panels.iter().zip((NAMES..).step_by(panel_width as usize)) {
            area.draw_text(title, &text(17, HPos::Left), (x, TOP - 16))?;
            area.draw(&PathElement::new([(x, TOP), (x, bottom)], BLACK.mix(0.4)))?;
            for (&mode, y) in modes.iter().zip(middles.clone()) {
                let Some((length, label)) = bar(mode, metric) else { continue };
                // Half of a panel is kept for the label.
                let end = x + (length.max(0.0) / longest * f64::from(panel_width) * 0.46).round() as i32;
                if end > x {
                    area.draw(&Rectangle::new([(x, y - 9), (end, y + 9)], colour(mode).filled()))?;
                }
                area.draw_text(&label, &text(15, HPos::Left), (end + 6, y))?;
            }
        }
        area.present()?;
    }
    Ok(Some(svg))
}

fn make(results: &Results) -> Result<Option<String>> {
    let levels = results.levels();
    let (Some(&fewest), Some(&most)) = (levels.first(), levels.last()) else { return Ok(None) };
    let points = |mode| {
        let measured =
            levels.iter().filter_map(move |alive| Some((*alive, results.samples(mode, &format!("make.{alive}"))?)));
        measured.map(|(alive, samples)| (f64::from(alive), samples))
    };
    let values = results.modes().into_iter().flat_map(points).flat_map(|(_, samples)| samples.values.clone());
    let highest = values.fold(0.0, f64::max);

    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (WIDTH, 460)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption("Instructions to make, map and end a namespace (line: median, dots: samples)", (FONT, 22))
            .margin(14)
            .x_label_area_size(48)
            .y_label_area_size(70)
            .build_cartesian_2d((f64::from(fewest) / 1.3..f64::from(most) * 1.3).log_scale(), 0.0..highest * 1.05)?;
        chart
            .configure_mesh()
            .x_desc("namespaces alive")
            .x_label_formatter(&|alive| grouped(*alive))
            .y_label_formatter(&|instructions| grouped(*instructions))
            .x_labels(levels.len() + 1)
            .y_labels(6)
            .label_style((FONT, 16))
            .bold_line_style(BLACK.mix(0.1))
            .light_line_style(TRANSPARENT)
            .draw()?;
        for mode in results.modes().into_iter().filter(|&mode| points(mode).next().is_some()) {
            let stroke = colour(mode).stroke_width(2);
            chart
                .draw_series(LineSeries::new(points(mode).map(|(alive, samples)| (alive, samples.median)), stroke))?
                .label(mode.to_string())
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], stroke));
            let dots =
                points(mode).flat_map(|(alive, samples)| samples.values.iter().map(move |&value| (alive, value)));
            chart.draw_series(dots.map(|dot| Circle::new(dot, 2, colour(mode).filled())))?;
        }
        let mut legend = chart.configure_series_labels();
        legend.position(SeriesLabelPosition::LowerRight).label_font((FONT, 16)).background_style(WHITE).draw()?;
        area.present()?;
    }
    Ok(Some(svg))
}
