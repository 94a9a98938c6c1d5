const [WIDTH, LABELS, ROW] = [780, 260, 22];

/** Horizontal bars in groups, as SVG. Each group has its own scale. */
export function barChart(title, groups) {
  const parts = [`<text x="12" y="24" font-weight="bold" font-size="15">${title}</text>`];
  let y = 36;
  for (const [heading, bars] of Object.entries(groups)) {
    const scale = (WIDTH - LABELS - 60) / Math.max(...bars.map(({ value }) => value));
    parts.push(`<text x="12" y="${(y += ROW)}" font-weight="bold">${heading}</text>`);
    for (const { label, value, isOurs } of bars) {
      const width = Math.round(value * scale);
      y += ROW;
      parts.push(
        `<text x="${LABELS - 8}" y="${y}" text-anchor="end">${label}</text>`,
        `<rect x="${LABELS}" y="${y - 13}" width="${width}" height="16" fill="${isOurs ? '#0b6bcb' : '#a8b0ba'}"/>`,
        `<text x="${LABELS + width + 6}" y="${y}">${value.toFixed(1)}</text>`,
      );
    }
    y += 8;
  }
  const frame = `xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y + 10}" font-family="sans-serif" font-size="13"`;
  return `<svg ${frame}>\n<rect width="100%" height="100%" fill="#fff"/>\n${parts.join('\n')}\n</svg>\n`;
}
