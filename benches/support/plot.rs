//! Drawing the results as SVG, into `LARDER_PLOTS` or else a folder under `target`.

use std::path::PathBuf;

use larder::BoxError;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const FONT: &str = "sans-serif";
const LEGEND_HEIGHT: u32 = 36;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// One small chart: a title, and each contender's figures.
pub struct Panel<T> {
    pub title: String,
    pub series: Vec<(String, T)>,
}

/// From Okabe and Ito's palette, which is legible with any colour vision.
fn colour(name: &str) -> RGBColor {
    match name {
        "larder" => RGBColor(0, 114, 178),
        "quick_cache" => RGBColor(230, 159, 0),
        "moka" => RGBColor(204, 121, 167),
        "caffeine" => RGBColor(0, 158, 115),
        _ => RGBColor(150, 150, 150),
    }
}

/// A bar for each contender, on a scale of its own in each panel.
pub fn bars(file: &str, heading: &str, panels: &[Panel<f64>]) -> Result<(), BoxError> {
    sheet(file, heading, panels, (2, 440, 120), |area, panel| {
        let longest = panel
            .series
            .iter()
            .map(|(_, rate)| *rate)
            .fold(0.0, f64::max);
        let width = f64::from(area.dim_in_pixel().0) - 170.0;
        let label = TextStyle::from((FONT, 15)).pos(Pos::new(HPos::Left, VPos::Center));
        for (row, (name, rate)) in (0..).zip(&panel.series) {
            let (middle, end) = (14 + row * 21, 110 + (rate / longest * width) as i32);
            area.draw_text(name, &label, (20, middle))?;
            let bar = [(110, middle - 8), (end, middle + 8)];
            area.draw(&Rectangle::new(bar, colour(name).filled()))?;
            area.draw_text(&format!("{rate:.1}"), &label, (end + 6, middle))?;
        }
        Ok(())
    })
}

/// A line for each contender through its (size, percent) points.
pub fn lines(file: &str, heading: &str, panels: &[Panel<Vec<(f64, f64)>>]) -> Result<(), BoxError> {
    sheet(file, heading, panels, (4, 250, 210), |area, panel| {
        let points = || panel.series.iter().flat_map(|(_, points)| points);
        let widest = points().map(|point| point.0).fold(1.0, f64::max);
        let low = points().map(|point| point.1).fold(100.0, f64::min);
        let high = points().map(|point| point.1).fold(0.0, f64::max);
        let mut chart = ChartBuilder::on(area)
            .margin(8)
            .x_label_area_size(22)
            .y_label_area_size(30)
            .build_cartesian_2d(0.0..widest * 1.05, (low - 3.0).max(0.0)..high + 3.0)?;
        let size = |size: &f64| {
            if *size < 1e4 {
                format!("{size:.0}")
            } else {
                format!("{}k", size / 1e3)
            }
        };
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .x_labels(5)
            .y_labels(6)
            .x_label_formatter(&size)
            .y_label_formatter(&|percent| format!("{percent:.0}"))
            .label_style((FONT, 13))
            .draw()?;
        // The first series is drawn last, so that it stays on top.
        for (name, points) in panel.series.iter().rev() {
            let style = colour(name)
                .filled()
                .stroke_width(if name == "larder" { 3 } else { 1 });
            chart.draw_series(LineSeries::new(points.iter().copied(), style).point_size(2))?;
        }
        Ok(())
    })
}

/// Lays out the panels in a grid of (columns, panel width, panel height), under a heading and a legend.
fn sheet<T>(
    file: &str,
    heading: &str,
    panels: &[Panel<T>],
    (columns, width, height): (u32, u32, u32),
    draw: impl Fn(&Area<'_>, &Panel<T>) -> Result<(), BoxError>,
) -> Result<(), BoxError> {
    let Some(first) = panels.first() else {
        return Ok(());
    };
    let folder = std::env::var_os("LARDER_PLOTS");
    let folder = folder.map_or_else(|| env!("CARGO_TARGET_TMPDIR").into(), PathBuf::from);
    std::fs::create_dir_all(&folder)?;
    let path = folder.join(file);

    let rows = (panels.len() as u32).div_ceil(columns);
    let size = (columns * width, rows * height + 2 * LEGEND_HEIGHT);
    let root = SVGBackend::new(&path, size).into_drawing_area();
    root.fill(&WHITE)?;
    let (top, grid) = root.split_vertically(2 * LEGEND_HEIGHT);
    top.draw_text(heading, &(FONT, 21).into(), (20, 12))?;
    for (column, (name, _)) in (0..).zip(&first.series) {
        let left = 20 + column * 130;
        top.draw(&Rectangle::new(
            [(left, 44), (left + 12, 56)],
            colour(name).filled(),
        ))?;
        top.draw_text(name, &(FONT, 15).into(), (left + 18, 45))?;
    }
    for (area, panel) in grid
        .split_evenly((rows as usize, columns as usize))
        .iter()
        .zip(panels)
    {
        area.draw_text(&panel.title, &(FONT, 16, FontStyle::Bold).into(), (20, 6))?;
        draw(&area.margin(22, 0, 0, 0), panel)?;
    }
    root.present()?;
    println!("drew {}", path.display());
    Ok(())
}
