const grid = JSON.parse(document.getElementById("grid").textContent);
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const shade = bytes(grid.shade), marks = bytes(grid.marks);
const slider = document.getElementById("time");
const width = grid.x.length, height = grid.y.length;
const size = Math.max(1, Math.min(60, Math.floor(460 / Math.max(width, height))));
const NONE_SEEN = 1, SEEN = 2, TRUTH = 4;
const cellAt = (layer, x, y) => ((slider.valueAsNumber * grid.titles.length + layer) * height + y) * width + x;

const canvases = grid.titles.map((title, layer) => {
  const figure = document.getElementById("maps").appendChild(document.createElement("figure"));
  const caption = figure.appendChild(document.createElement("figcaption"));
  const key = document.createElement("span");
  key.className = "key";
  caption.append(`${title}:  0 `, key, ` ${grid.most[layer].toPrecision(2)}`);
  const canvas = figure.appendChild(document.createElement("canvas"));
  [canvas.width, canvas.height] = [width * size, height * size];
  canvas.onmousemove = (event) => {
    const x = Math.floor((event.offsetX / canvas.clientWidth) * width);
    const y = height - 1 - Math.floor((event.offsetY / canvas.clientHeight) * height);
    const mean = (shade[cellAt(layer, x, y)] / 255) ** 2 * grid.most[layer];
    canvas.title = `${grid.axes[0]} ${grid.x[x]}, ${grid.axes[1]} ${grid.y[y]}: about ${mean.toPrecision(2)}`;
  };
  return canvas;
});

function drawCell(pen, cell, left, top) {
  const depth = shade[cell] / 255, [x, y] = [left + size / 2, top + size / 2];
  pen.fillStyle = `rgb(${255 - 222 * depth}, ${255 - 153 * depth}, ${255 - 83 * depth})`;
  pen.fillRect(left, top, size, size);
  pen.beginPath();
  if (marks[cell] & SEEN) {
    [pen.strokeStyle, pen.lineWidth] = ["#ff8c1a", Math.max(1, size / 7)];
    pen.arc(x, y, size * 0.38, 0, 2 * Math.PI);
  } else if (marks[cell] & NONE_SEEN) {
    const arm = size / 5;
    [pen.strokeStyle, pen.lineWidth] = ["#8c8c8c", 1];
    pen.moveTo(x - arm, y - arm); pen.lineTo(x + arm, y + arm);
    pen.moveTo(x - arm, y + arm); pen.lineTo(x + arm, y - arm);
  }
  pen.stroke();
  if (marks[cell] & TRUTH) {
    pen.fillStyle = "#111";
    pen.beginPath();
    pen.arc(x, y, Math.max(1, size / 7), 0, 2 * Math.PI);
    pen.fill();
  }
}

function draw() {
  document.getElementById("now").textContent = grid.times[slider.valueAsNumber];
  canvases.forEach((canvas, layer) => {
    const pen = canvas.getContext("2d");
    for (let y = 0; y < height; y++)
      for (let x = 0; x < width; x++) drawCell(pen, cellAt(layer, x, y), x * size, (height - 1 - y) * size);
  });
}

slider.oninput = draw;
draw();
