-- Small pages, so that a few rows need an interior page and chains of overflow pages.
PRAGMA page_size = 512;
PRAGMA secure_delete = OFF;
CREATE TABLE Other(a);
CREATE TABLE Wanted(number INTEGER, letters TEXT);
INSERT INTO Wanted SELECT value + 1, printf('%.*c', 40 * value, char(97 + value)) FROM generate_series(1, 30);
DELETE FROM Wanted WHERE number % 7 = 1;
