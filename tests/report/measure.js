// Lists the labels that overlap or leave their picture, and whatever runs off the page.
const faults = [];
const boxOf = (element) => element.getBoundingClientRect();
const isInside = (a, b) => a.left >= b.left - 1 && a.right <= b.right + 1;
const shared = (a, b, low, high) => Math.min(a[high], b[high]) - Math.max(a[low], b[low]);

let measured = 0;
for (const picture of document.querySelectorAll("svg")) {
  const labels = [...picture.querySelectorAll("text, math")];
  measured += labels.length;
  labels.forEach((label, place) => {
    const box = boxOf(label), frame = boxOf(picture);
    if (!isInside(box, frame) || box.top < frame.top - 1 || box.bottom > frame.bottom + 1)
      faults.push(`outside its picture: ${label.textContent}`);
    for (const other of labels.slice(0, place))
      if (shared(box, boxOf(other), "left", "right") > 0 && shared(box, boxOf(other), "top", "bottom") > 0)
        faults.push(`overlap: ${label.textContent} and ${other.textContent}`);
  });
}
for (const part of document.querySelectorAll("math, table, svg, code"))
  if (!isInside(boxOf(part), boxOf(part.closest(".epidsl-report"))))
    faults.push(`off the page: ${part.textContent.slice(0, 60)}`);
document.body.textContent = JSON.stringify({ measured, faults });
